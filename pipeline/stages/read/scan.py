"""Reads every pair's caption and metadata once, and stores them by partition."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array, offsets_of
from equipoise.core.errors import DamagedFileError, InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow, storage
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats import splits
from equipoise.pipeline.formats.archives.tar import TarPiece
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.formats.fields.documents import FOLDER_CAPTION
from equipoise.pipeline.formats.pairs import read_pairs
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.read_options import read_options
from equipoise.pipeline.reasons import Reason, Reasons, count_reasons
from equipoise.pipeline.sql import where
from equipoise.pipeline.stages.pairs import UID_IS_KEY, Pairs
from equipoise.pipeline.stages.read.plan import Partition, Plan
from equipoise.pipeline.stages.read.sketches import SKETCH_FILES, Sketches
from equipoise.pipeline.stages.step import Context, Step

_PACKED_FOLDER = " Unpack a tar whose captions lie in a table or in a folder of their own."
# Every partition has these columns; formats add their own.
_NO_PAIRS = pa.schema(
    {
        "piece": pa.int32(),
        "item": pa.int64(),
        "key": pa.large_string(),
        "caption": pa.large_string(),
        "reason": pa.uint8(),
    }
).empty_table()


class ScanPool(Step):
    """Reads the pool, with the fields and the image hashes that later steps need."""

    name, phase = "scan", "scan"
    options = ("clean", "check_images")

    def depends_on(self, job: Job) -> object:
        # Not the options themselves: another --weight on the same columns needs no new scan.
        reading = read_options(job.config)
        return reading.where, reading.kept, reading.hash_images, reading.sketch_images

    def run(self, context: Context, work: WorkFolder) -> None:
        context.put(scan_pool(context.engine, work, context[Plan], context.notes))


def scan_pool(engine: Engine, work: WorkFolder, plan: Plan, notes: Notes) -> Pairs:
    """Read any planned pool, and store a table of pairs for each partition."""
    kinds = ("arrow", *(SKETCH_FILES if plan.options.sketch_images else ()))
    results = work.commit_each(
        engine,
        "scan",
        _scan,
        plan.partitions,
        work,
        plan.options,
        plan.has_images,
        writes=work.parts(*kinds),
    )
    for result in results:
        notes.merge(result["notes"])
    counts = [result["reasons"] for result in results]
    if plan.options.needs_captions:
        _check_pool(np.sum(counts, axis=0), plan.options, notes)
    unlocated = frozenset(at for at, each in enumerate(results) if each["unlocated"])
    return Pairs(work, offsets_of(np.array(list(map(sum, counts)), np.int64)), unlocated)


def read_partition(
    pieces: Partition, options: ReadOptions, notes: Notes, needs_images: bool
) -> pa.Table:
    """Read the pieces of one partition into one table, with a row for each pair."""
    tables = [_NO_PAIRS]
    for number, piece in enumerate(pieces):
        try:
            with piece.unchanged(), _collector_paused():
                pairs = read_pairs(
                    piece, options, notes, lacks_images=needs_images and not piece.has_images
                )
        except DamagedFileError as error:
            notes.unreadable(piece.file.url, error)
            continue
        tables.append(pairs.append_column("piece", pa.array(np.full(len(pairs), number, np.int32))))
    return kept.concatenated(tables)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would search a tar's many small objects in vain."""
    if was_on := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _scan(
    number: int, pieces: Partition, work: WorkFolder, options: ReadOptions, needs_images: bool
) -> dict[str, Any]:
    notes = Notes(options.skip_bad)
    pairs = read_partition(pieces, options, notes, needs_images)
    pairs = Sketches(work).write(number, pairs) if options.sketch_images else pairs
    if "uid" in pairs.column_names and pairs["uid"].equals(pairs["key"]):
        pairs = pairs.drop_columns("uid").append_column(UID_IS_KEY, pa.nulls(len(pairs)))
    url = work.part(number)
    # A local file is mapped, not read, by the later steps; there compression only costs time.
    arrow.write_table(url, pairs, compress=storage.is_remote(url))
    tars = [at for at, piece in enumerate(pieces) if isinstance(piece, TarPiece)]
    lacking = pairs["members"].is_null() if "members" in pairs.column_names else None
    return {
        "notes": notes.as_json(),
        "reasons": count_reasons(pairs["reason"].to_numpy()),
        "unlocated": bool(lacking and np.isin(pairs["piece"].filter(lacking), tars).any()),
    }


def _check_pool(counts: Array, options: ReadOptions, notes: Notes) -> None:
    """Check what no single file can tell, such as a mistyped field that no sample has."""
    fields = list_names(sorted(notes.fields))
    if not counts.any():
        lost = next((f" {problems[0]}" for problems in notes.losses.values()), "")
        raise InputError(f"The pool holds no samples.{lost}")
    if not notes.caption_fields and counts[Reason.DAMAGED] < counts.sum():
        wanted = f"the field {quote(options.caption)}" if options.caption else "a caption"
        raise InputError(
            f"No sample has {wanted}. Name one with --caption; they have {fields}. For images in "
            f"a folder for each class, pass --caption {FOLDER_CAPTION}.{_PACKED_FOLDER}"
        )
    for name in where.field_names(options.where) if options.where else ():
        if name not in notes.where_fields:
            raise InputError(
                f"--where needs {quote(name)}, which no sample has. They have {fields}."
            )
    if not counts[Reason.NONE]:
        advice = _PACKED_FOLDER if counts[Reason.NO_IMAGE] and counts[Reason.NO_CAPTION] else ""
        if counts[Reason.WHERE] and (named := splits.describe(notes.splits)):
            advice += f" {named}"
        raise InputError(f"No pair is left to match: {Reasons().describe(counts)}.{advice}")
