"""`--dedup` of exact duplicates, by a hash-partitioned shuffle."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from equipoise.core.compiled import one_array
from equipoise.core.execution.engine import Engine
from equipoise.core.output.exchange import Exchange, bucket_of
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields.image_stats import HASH
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.pairs import ORIGINALS, REASONS, Pairs
from equipoise.pipeline.stages.step import Context, Step

_PAIRS_PER_BUCKET = 1_000_000
# What a pair sends to its bucket: its row, a short key and a short caption or a hash.
_LEAST_BYTES_PER_PAIR = 48
_IDENTITY = {"caption": ["caption"], "image": [HASH], "pair": [HASH, "caption"]}
_REPEATS = pl.Schema({"row": pl.Int64, "original": pl.Int64, "original_key": pl.String})


class DropDuplicates(Step):
    """Drops each pair whose caption, image or both repeat those of an earlier pair."""

    name, phase = "dedup", "filter"
    options = ("dedup",)

    def applies(self, job: Job) -> bool:
        return job.config.dedup in _IDENTITY

    def run(self, context: Context, work: WorkFolder) -> None:
        context.put(drop_duplicates(context.engine, work, context.pairs, context.config.dedup))


@dataclass(frozen=True)
class _Shuffle:
    work: WorkFolder
    pairs: Pairs
    columns: list[str]
    identities: Exchange
    repeats: Exchange


def drop_duplicates(engine: Engine, work: WorkFolder, pairs: Pairs, dedup: str) -> Pairs:
    """Send each identity to a bucket, find the repeats there, and send those back."""
    scratch, buckets = work.inner("shuffle"), max(2, -(-pairs.total // _PAIRS_PER_BUCKET))
    size = pairs.total * _LEAST_BYTES_PER_PAIR
    identities = Exchange.between(
        scratch, "identities", senders=pairs.sizes, receivers=buckets, size=size
    )
    repeats = Exchange.between(scratch, "repeats", senders=buckets, receivers=pairs.sizes)
    job = _Shuffle(scratch, pairs, _IDENTITY[dedup], identities, repeats)
    writes = work.parts(REASONS, ORIGINALS)

    def find_repeats() -> None:
        identities.fill(engine, "filter", _send, job, also=scratch.part)
        repeats.fill(engine, "dedup", _find_repeats, job)
        scratch.commit_range(engine, "drop", _drop, len(pairs.partitions), job, work, writes=writes)

    work.commit("dedup", find_repeats, [url for at in pairs.partitions for url in writes(at)])
    scratch.remove()
    return pairs.after_copies(work)


def _send(number: int, job: _Shuffle) -> None:
    pairs = job.pairs.read(number, ["reason", "key", *job.columns])
    rows = np.flatnonzero(pairs["reason"].to_numpy() == Reason.NONE)
    own = pl.DataFrame(schema={"row": pl.Int64, "key": pl.String, "identity": pl.Binary})
    if len(rows):
        first, *others = (pl.col(name).cast(pl.Binary) for name in job.columns)
        own = pl.DataFrame(pairs)[rows].select(
            row=rows + job.pairs.bounds[number], key="key", identity=sum(others, first)
        )
    # Dropping repeats here first means that no caption, however common, can swamp a bucket.
    repeats = _repeats_among(own)
    job.work.write(number, repeats.to_arrow())
    sent = own.filter(~pl.col("row").is_in(repeats["row"].implode())).to_arrow()
    buckets = bucket_of(one_array(sent["identity"]), len(job.identities.exits))
    job.identities.send(number, sent, buckets)


def _repeats_among(pairs: pl.DataFrame) -> pl.DataFrame:
    """Find each pair whose whole identity equals that of an earlier one, and name that original."""
    # Hashes only rule out the pairs that have no repeat, which is far quicker than comparing them.
    hashes = pairs["identity"].hash()
    ordered = np.sort(hashes.to_numpy())
    shared = pl.Series(ordered[1:][ordered[1:] == ordered[:-1]])
    suspects = pairs.filter(hashes.is_in(shared.implode()))
    originals = suspects.select(
        "row",
        original=pl.col("row").first().over("identity"),
        original_key=pl.col("key").first().over("identity"),
    )
    return originals.filter(pl.col("row") != pl.col("original"))


def _find_repeats(bucket: int, job: _Shuffle) -> None:
    received = job.identities.receive(bucket)
    found = _repeats_among(pl.DataFrame(received)) if received else _REPEATS.to_frame()
    job.repeats.send(bucket, found.to_arrow(), job.pairs.partition_of(found["row"].to_numpy()))


def _drop(number: int, job: _Shuffle, work: WorkFolder) -> None:
    here = pl.DataFrame(job.work.read(number))
    across = pl.DataFrame(job.repeats.receive(number) or _REPEATS.to_frame())
    # The first in this partition may itself be a repeat.
    here = here.join(across, left_on="original", right_on="row", how="left").select(
        "row", *(pl.coalesce(f"{name}_right", name).alias(name) for name in _REPEATS.names()[1:])
    )
    dropped = pl.concat([here, across]).with_columns(
        row=pl.col("row") - job.pairs.bounds[number], reason=int(Reason.DUPLICATE)
    )
    job.pairs.write_copies(work, number, dropped)
