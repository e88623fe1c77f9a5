"""`--dedup` of exact duplicates, by a hash-partitioned shuffle."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from equipoise.core.compiled import one_array
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.exchange import Exchange, bucket_of
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields.image_stats import HASH
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.filters import Filters
from equipoise.pipeline.stages.scan import Scan

_PAIRS_PER_BUCKET = 2_000_000
_IDENTITY = {"caption": ["caption"], "image": [HASH], "pair": [HASH, "caption"]}
_REPEATS = pl.Schema({"row": pl.Int64, "original": pl.Int64, "original_key": pl.String})


@dataclass(frozen=True)
class _Job:
    stage: WorkFolder
    scan: Scan
    earlier: Filters
    columns: list[str]
    identities: Exchange
    repeats: Exchange


def dedup_exact(
    engine: Engine, stage: WorkFolder, scan: Scan, earlier: Filters, dedup: str
) -> Filters:
    if dedup not in _IDENTITY:
        return earlier
    sizes, buckets = np.diff(scan.bounds), max(2, -(-int(scan.bounds[-1]) // _PAIRS_PER_BUCKET))
    filters, work = Filters(stage), stage.inner("shuffle")
    identities = Exchange.between(work, "identities", senders=sizes, receivers=buckets)
    repeats = Exchange.between(work, "repeats", senders=buckets, receivers=sizes)
    job = _Job(work, scan, earlier, _IDENTITY[dedup], identities, repeats)

    def find_repeats() -> None:
        identities.fill(engine, "filter", _send, job, also=lambda at: work.part(at, "arrow"))
        repeats.fill(engine, "dedup", _find_repeats, job)
        work.commit_each(
            engine,
            "drop",
            _drop,
            scan.partitions,
            job,
            filters,
            writes=lambda at: [filters.file(at)],
        )

    stage.commit("dedup", find_repeats, writes=list(map(filters.file, scan.partitions)))
    work.remove()
    return filters


def _send(number: int, _: int, job: _Job) -> None:
    pairs = job.scan.read(number, ["reason", "key", *job.columns])
    rows = np.flatnonzero(job.earlier.reasons(number, pairs["reason"].to_numpy()) == Reason.NONE)
    own = pl.DataFrame(schema={"row": pl.Int64, "key": pl.String, "identity": pl.Binary})
    if len(rows):
        first, *others = (pl.col(name).cast(pl.Binary) for name in job.columns)
        own = pl.DataFrame(pairs)[rows].select(
            row=rows + job.scan.bounds[number], key="key", identity=sum(others, first)
        )
    # Dropping repeats here first means that no caption, however common, can swamp a bucket.
    firsts, repeats = _firsts_and_repeats(own)
    arrow.write_table(job.stage.part(number, "arrow"), repeats.to_arrow())
    sent = firsts.to_arrow()
    buckets = bucket_of(one_array(sent["identity"]), len(job.identities.exits))
    job.identities.send(number, sent, buckets)


def _firsts_and_repeats(pairs: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Whole identities are compared; a hash only chose the bucket."""
    is_first = pairs["identity"].is_first_distinct()
    firsts = pairs.filter(is_first)
    originals = firsts.rename({"row": "original", "key": "original_key"})
    repeats = pairs.filter(~is_first).join(originals, "identity", maintain_order="left")
    return firsts, repeats.select(*_REPEATS)


def _find_repeats(bucket: int, _: int, job: _Job) -> None:
    received = job.identities.receive(bucket)
    found = _firsts_and_repeats(pl.DataFrame(received))[1] if received else _REPEATS.to_frame()
    job.repeats.send(bucket, found.to_arrow(), job.scan.partition_of(found["row"].to_numpy()))


def _drop(number: int, _: int, job: _Job, filters: Filters) -> None:
    here = pl.DataFrame(arrow.read_table(job.stage.part(number, "arrow")))
    across = pl.DataFrame(job.repeats.receive(number) or _REPEATS.to_frame())
    # The first in this partition may itself be a repeat.
    here = here.join(across, left_on="original", right_on="row", how="left").select(
        "row", *(pl.coalesce(f"{name}_right", name).alias(name) for name in _REPEATS.names()[1:])
    )
    dropped = pl.concat([here, across]).with_columns(
        row=pl.col("row") - job.scan.bounds[number], reason=int(Reason.DUPLICATE)
    )
    filters.write(number, job.earlier, dropped)
