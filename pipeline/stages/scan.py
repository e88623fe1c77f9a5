"""Reads every pair's caption and metadata once, and stores them by partition."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array, offsets_of
from equipoise.core.errors import DamagedFileError, InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow, storage
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.archives.tar import TarPiece
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.formats.fields.documents import FOLDER_CAPTION
from equipoise.pipeline.formats.pairs import read_pairs
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.reasons import Reason, count_reasons, describe_counts
from equipoise.pipeline.sql import where
from equipoise.pipeline.stages.plan import Partition, Plan
from equipoise.pipeline.stages.sketches import Sketches

_PACKED_FOLDER = " Unpack a tar whose captions lie in a table or in a folder of their own."
# An empty column that stands for `uid`, where that would only repeat `key`.
_UID_IS_KEY = "uid is key"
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


@dataclass(frozen=True)
class Scan:
    """Partition p holds the pairs numbered `bounds[p]` to `bounds[p + 1]` in the pool."""

    stage: WorkFolder
    bounds: Array
    # A later stage whose reasons replace the scan's own.
    revised: WorkFolder | None = None
    # The partitions of which some was read from a side table.
    unchecked: frozenset[int] = frozenset()

    @property
    def partitions(self) -> range:
        return range(len(self.bounds) - 1)

    def partition_of(self, rows: Array) -> Array:
        return np.searchsorted(self.bounds, rows, "right") - 1

    def read(self, partition: int, columns: Sequence[str] | None = None) -> pa.Table:
        stored = [*columns, "key", _UID_IS_KEY] if columns and "uid" in columns else columns
        pairs = arrow.read_table(self.stage.part(partition, "arrow"), stored)
        if _UID_IS_KEY in pairs.column_names:
            pairs = pairs.drop_columns(_UID_IS_KEY).append_column("uid", pairs["key"])
        if columns and "key" not in columns and "key" in pairs.column_names:
            pairs = pairs.drop_columns("key")
        if self.revised and "reason" in pairs.column_names:
            reasons = arrow.read_table(self.revised.part(partition, "arrow"), ["reason"])["reason"]
            pairs = pairs.set_column(pairs.column_names.index("reason"), "reason", reasons)
        return pairs


def scan_pool(engine: Engine, stage: WorkFolder, plan: Plan, notes: Notes) -> Scan:
    sketches = plan.options.sketch_images
    results = stage.commit_each(
        engine,
        "scan",
        _scan,
        plan.partitions,
        stage,
        plan.options,
        plan.has_images,
        writes=lambda at: [stage.part(at, "arrow"), *(Sketches(stage).files(at) * sketches)],
    )
    counts = np.zeros((len(results), len(Reason)), np.int64)
    for partition, result in enumerate(results):
        notes.merge(result["notes"])
        counts[partition] = result["reasons"]
    if plan.options.needs_captions:
        _check_pool(counts.sum(axis=0), plan.options, notes)
    unchecked = frozenset(at for at, each in enumerate(results) if each["unchecked"])
    return Scan(stage, offsets_of(counts.sum(axis=1)), unchecked=unchecked)


def read_partition(
    pieces: Partition, options: ReadOptions, notes: Notes, needs_images: bool
) -> pa.Table:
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
    """A tar's samples are many small objects with no cycles, which it would search in vain."""
    if was_on := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _scan(
    number: int, pieces: Partition, stage: WorkFolder, options: ReadOptions, needs_images: bool
) -> dict[str, Any]:
    notes = Notes(options.skip_bad)
    pairs = read_partition(pieces, options, notes, needs_images)
    pairs = Sketches(stage).write(number, pairs) if options.sketch_images else pairs
    if "uid" in pairs.column_names and pairs["uid"].equals(pairs["key"]):
        pairs = pairs.drop_columns("uid").append_column(_UID_IS_KEY, pa.nulls(len(pairs)))
    url = stage.part(number, "arrow")
    # A local file is mapped, not read, by the later stages; there compression only costs time.
    arrow.write_table(url, pairs, compress=storage.is_remote(url))
    tars = [at for at, piece in enumerate(pieces) if isinstance(piece, TarPiece)]
    lacking = pairs["members"].is_null() if "members" in pairs.column_names else None
    return {
        "notes": notes.as_json(),
        "reasons": count_reasons(pairs["reason"].to_numpy()),
        "unchecked": bool(lacking and np.isin(pairs["piece"].filter(lacking), tars).any()),
    }


def _check_pool(counts: Array, options: ReadOptions, notes: Notes) -> None:
    """What one file cannot tell: a field that no sample has was probably mistyped."""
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
        raise InputError(f"No pair is left to match: {describe_counts(counts)}.{advice}")
