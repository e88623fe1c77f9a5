"""Filters that need the whole pool: `--exclude`, and `--dedup` by a hash-partitioned shuffle."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, one_array
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.exchange import Exchange, bucket_of
from equipoise.core.output.stage import Stage
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.plan import Partition, Plan
from equipoise.pipeline.stages.scan import Scan, read_partition

_PAIRS_PER_BUCKET = 2_000_000
# Of a sample's further images, which would be written with it.
_OTHER_HASHES = "other_image_hashes"
_IDENTITY = {"caption": ["caption"], "image": ["image_hash"], "pair": ["image_hash", "caption"]}
_NO_IDENTITIES = pa.schema(
    {"partition": pa.int32(), "row": pa.int32(), "identity": pa.large_binary()}
).empty_table()


@dataclass(frozen=True)
class Filters:
    """With no `repeats` there was no dedup; with no stage there was no filter at all."""

    stage: Stage | None = None
    repeats: Exchange | None = None

    def reasons(self, partition: int, scanned: Array) -> Array:
        """A partition's reasons, given those of the scan."""
        if self.stage is None:
            return scanned.copy()
        reasons = arrow.read_table(self.stage.part(partition, "arrow"))["reason"].to_numpy().copy()
        if self.repeats and (repeats := self.repeats.receive(partition)):
            reasons[repeats["row"].to_numpy()] = Reason.DUPLICATE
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
    reasons = [stage.part(number, "arrow") for number in scan.partitions]

    def filter_each(identities: Exchange | None) -> None:
        stage.commit_each(
            engine,
            "filter",
            _filter_and_send,
            scan.partitions,
            *(stage, scan, dedup, identities, excluded),
            writes=lambda at: [reasons[at], *([identities.outbox(at)] if identities else [])],
        )

    if dedup == "none":
        filter_each(None)
        return Filters(stage)
    sizes, buckets = np.diff(scan.bounds), max(2, -(-int(scan.bounds[-1]) // _PAIRS_PER_BUCKET))
    identities = Exchange.between(stage, "identities", senders=sizes, receivers=buckets)
    repeats = Exchange.between(stage, "repeats", senders=buckets, receivers=sizes)

    def find_repeats() -> None:
        filter_each(identities)
        identities.deliver(engine)
        stage.commit_each(
            engine,
            "dedup",
            _find_repeats,
            range(buckets),
            *(identities, repeats),
            writes=lambda bucket: [repeats.outbox(bucket)],
        )
        repeats.deliver(engine)

    stage.commit("dedup", find_repeats, writes=[*reasons, *repeats.inboxes])
    identities.remove()
    return Filters(stage, repeats)


def _column(pairs: pa.Table, name: str) -> pa.Array:
    if name not in pairs.column_names:
        return pa.nulls(len(pairs), pa.large_binary())
    return one_array(pairs[name]).cast(pa.large_binary())


def _filter_and_send(
    number: int,
    _: int,
    stage: Stage,
    scan: Scan,
    dedup: str,
    identities: Exchange | None,
    excluded: pa.Array | None,
) -> None:
    pairs = scan.read(number, ["reason", "image_hash", _OTHER_HASHES, *_IDENTITY.get(dedup, [])])
    reasons = pairs["reason"].to_numpy().copy()
    if excluded is not None:
        is_copy = pc.is_in(_column(pairs, "image_hash"), excluded).to_numpy(zero_copy_only=False)
        if _OTHER_HASHES in pairs.column_names:
            others = one_array(pairs[_OTHER_HASHES])
            owners = pc.list_parent_indices(others).filter(pc.is_in(others.flatten(), excluded))
            is_copy[owners.to_numpy()] = True
        reasons[is_copy & (reasons == Reason.NONE)] = Reason.EXCLUDED
    if identities:
        parts = [_column(pairs, name) for name in _IDENTITY[dedup]]
        identity = pc.binary_join_element_wise(*parts, pa.scalar(b"", pa.large_binary()))
        rows = np.flatnonzero(reasons == Reason.NONE)
        # Dropping repeats here first means that no caption, however common, can swamp a bucket.
        is_first = pl.Series(identity.take(rows)).is_first_distinct().to_numpy()
        reasons[rows[~is_first]] = Reason.DUPLICATE
        rows = rows[is_first].astype(np.int32)
        columns = [np.full_like(rows, number), rows, identity.take(rows)]
        buckets = bucket_of(identity, len(identities.exits))[rows]
        identities.send(number, pa.table(columns, schema=_NO_IDENTITIES.schema), buckets)
    arrow.write_table(stage.part(number, "arrow"), pa.table({"reason": reasons}))


def _find_repeats(bucket: int, _: int, identities: Exchange, repeats: Exchange) -> None:
    """Whole identities are compared; the hash only chose the bucket."""
    found = identities.receive(bucket) or _NO_IDENTITIES
    found = found.drop_columns("identity").filter(
        ~pl.Series(found["identity"]).is_first_distinct().to_numpy()
    )
    repeats.send(bucket, found.select(["row"]), found["partition"].to_numpy())
