"""Filters that need the whole pool: `--exclude`, and `--dedup` by a hash-partitioned shuffle."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, kernel, one_array, string_buffers
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow, sections, storage
from equipoise.core.output.stage import Stage
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.plan import Partition, Plan
from equipoise.pipeline.stages.scan import Scan, read_partition

_PAIRS_PER_BUCKET = 2_000_000
_IDENTITY = {"caption": ["caption"], "image": ["image_hash"], "pair": ["image_hash", "caption"]}


@dataclass(frozen=True)
class Filters:
    """With no buckets there was no dedup; with no stage there was no filter at all."""

    stage: Stage | None = None
    buckets: int = 0

    def reasons(self, partition: int, scanned: Array) -> Array:
        """A partition's reasons, given those of the scan."""
        if self.stage is None:
            return scanned.copy()
        reasons = arrow.read_table(self.stage.part(partition, "arrow"))["reason"].to_numpy().copy()
        for bucket in range(self.buckets):
            rows = sections.read_section(self.stage.part(bucket, "repeats"), partition)
            reasons[np.frombuffer(rows, "<i4")] = Reason.DUPLICATE
        return np.asarray(reasons)


def hash_images(engine: Engine, stage: Stage, plan: Plan, notes: Notes) -> pa.Array:
    """The distinct images of the evaluation sets, which are small enough to hold."""
    stored = stage.commit_each(
        engine,
        "exclude",
        _hash_images,
        plan.partitions,
        stage,
        plan.options,
        writes=lambda number: [stage.part(number, "arrow")],
    )
    for each in stored:
        notes.merge({**each, "fields": []})
    parts = [arrow.read_table(stage.part(number, "arrow"))["hash"] for number in range(len(stored))]
    hashes = pa.chunked_array([chunk for part in parts for chunk in part.chunks], pa.large_binary())
    if not len(hashes):
        raise InputError("--exclude names no images, so it would drop nothing.")
    return pc.unique(hashes)


def _hash_images(number: int, pieces: Partition, stage: Stage, options: ReadOptions) -> object:
    notes = Notes(options.skip_bad)
    hashes = _column(read_partition(pieces, options, notes, False), "image_hash").drop_null()
    arrow.write_table(stage.part(number, "arrow"), pa.table({"hash": hashes}))
    return notes.as_json()


def filter_pool(
    engine: Engine, stage: Stage, scan: Scan, dedup: str, excluded: pa.Array | None
) -> Filters:
    if dedup == "none" and excluded is None:
        return Filters()
    partitions = scan.partitions
    buckets = 0 if dedup == "none" else max(2, -(-int(scan.bounds[-1]) // _PAIRS_PER_BUCKET))
    shuffled = [stage.part(number, "shuffle") for number in partitions]
    stage.commit_each(
        engine,
        "filter",
        _filter_and_spread,
        partitions,
        *(stage, scan, dedup, buckets, excluded),
        writes=lambda number: [stage.part(number, "arrow")],
    )
    stage.commit_each(engine, "dedup", _find_repeats, range(buckets), stage, len(partitions))
    storage.remove(*shuffled)
    return Filters(stage, buckets)


def _column(pairs: pa.Table, name: str) -> pa.Array:
    if name not in pairs.column_names:
        return pa.nulls(len(pairs), pa.large_binary())
    return one_array(pairs[name]).cast(pa.large_binary())


def _filter_and_spread(
    number: int,
    _: int,
    stage: Stage,
    scan: Scan,
    dedup: str,
    buckets: int,
    excluded: pa.Array | None,
) -> None:
    pairs = scan.read(number, ["reason", "image_hash", *_IDENTITY.get(dedup, [])])
    reasons = pairs["reason"].to_numpy().copy()
    if excluded is not None:
        is_copy = pc.is_in(_column(pairs, "image_hash"), excluded).to_numpy(zero_copy_only=False)
        reasons[is_copy & (reasons == Reason.NONE)] = Reason.EXCLUDED
    if buckets:
        parts = [_column(pairs, name) for name in _IDENTITY[dedup]]
        identity = pc.binary_join_element_wise(*parts, pa.scalar(b"", pa.large_binary()))
        rows = np.flatnonzero(reasons == Reason.NONE)
        # Dropping repeats here first means that no caption, however common, can swamp a bucket.
        is_first = pl.Series(identity.take(rows)).is_first_distinct().to_numpy()
        reasons[rows[~is_first]] = Reason.DUPLICATE
        _spread(stage.part(number, "shuffle"), identity, rows[is_first], buckets)
    arrow.write_table(stage.part(number, "arrow"), pa.table({"reason": reasons}))


def _spread(url: str, identity: pa.Array, rows: Array, buckets: int) -> None:
    bucket_of = _hashes(*string_buffers(identity))[rows] % buckets
    order = np.argsort(bucket_of, kind="stable")
    groups = np.split(rows[order], np.searchsorted(bucket_of[order], np.arange(1, buckets)))
    tables = (
        pa.table({"row": group.astype("<i4"), "identity": identity.take(group)}) for group in groups
    )
    sections.write_sections(url, buckets, map(sections.table_section, tables))


def _find_repeats(bucket: int, _: int, stage: Stage, partitions: int) -> None:
    """Whole identities are compared; the hash only chose the bucket."""
    tables = [
        sections.section_table(sections.read_section(stage.part(number, "shuffle"), bucket))
        for number in range(partitions)
    ]
    chunks = [chunk for table in tables if table for chunk in table["identity"].chunks]
    is_first = pl.Series(pa.chunked_array(chunks, pa.large_binary())).is_first_distinct().to_numpy()
    firsts = np.split(is_first, np.cumsum([len(table) if table else 0 for table in tables])[:-1])
    repeats = (
        [table["row"].to_numpy()[~first].tobytes()] if table else []
        for table, first in zip(tables, firsts, strict=True)
    )
    sections.write_sections(stage.part(bucket, "repeats"), partitions, repeats)


@kernel
def _hashes(data: Array, offsets: Array) -> Array:
    """FNV-1a. Library hashes may differ between nodes, and between a start and its resume."""
    hashes = np.empty(len(offsets) - 1, np.int64)
    for row in range(len(hashes)):
        value = np.uint64(0xCBF29CE484222325)
        for byte in data[offsets[row] : offsets[row + 1]]:
            value = (value ^ np.uint64(byte)) * np.uint64(0x100000001B3)
        hashes[row] = value >> np.uint64(16)
    return hashes
