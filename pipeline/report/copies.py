"""The largest groups of copies, and some matches with the excluded sets, side by side."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.execution.engine import Engine
from equipoise.core.output.exchange import Exchange
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.report.pictures import Picture, pictures_of
from equipoise.pipeline.stages.filters import Filters
from equipoise.pipeline.stages.outcome import Outcome
from equipoise.pipeline.stages.plan import Partition, Plan
from equipoise.pipeline.stages.scan import Scan

_GROUPS_SHOWN = {Reason.DUPLICATE: 8, Reason.EXCLUDED: 12}
_COPIES_SHOWN = {Reason.DUPLICATE: 5, Reason.EXCLUDED: 1}
_PAIRS_PER_BUCKET = 4_000_000


@dataclass(frozen=True)
class Group:
    original: Picture
    copies: list[Picture]
    dropped: int


def groups_of_copies(engine: Engine, outcome: Outcome) -> dict[str, list[Group]]:
    """By reason, the originals for which the most pairs were dropped."""
    scan, filters = outcome.columns.scan, outcome.filters
    if not (filters.stage and outcome.plan.options.hash_images):
        return {}
    stage, buckets = filters.stage.inner("groups"), -(-int(scan.bounds[-1]) // _PAIRS_PER_BUCKET)

    def find() -> list[list[Any]]:
        counts = Exchange.between(stage, "counts", senders=np.diff(scan.bounds), receivers=buckets)
        counts.fill(engine, "groups", _count, scan, filters, counts)
        found = [each for each in engine.map("groups", _sum, range(buckets), counts) if len(each)]
        return list(map(list, _largest(pl.concat(found)).rows())) if found else []

    groups = filters.stage.commit("groups", find, writes=[])
    stage.remove()
    wanted: dict[int, set[int]] = {Reason.DUPLICATE: set(), Reason.EXCLUDED: set()}
    for reason, original, _, rows in groups:
        wanted[reason].add(original)
        wanted[Reason.DUPLICATE].update(rows[: _COPIES_SHOWN[reason]])
    pool = _fetch(engine, outcome.plan, scan, wanted[Reason.DUPLICATE])
    of_sets: dict[int, Picture] = {}
    for each in outcome.excluded:
        own = {row - each.first_row for row in wanted[Reason.EXCLUDED]}
        own = {row for row in own if 0 <= row < each.scan.bounds[-1]}
        found = _fetch(engine, each.plan, each.scan, own)
        of_sets |= {row + each.first_row: picture for row, picture in found.items()}
    shown = defaultdict(list)
    for reason, original, dropped, rows in groups:
        first = (pool if reason == Reason.DUPLICATE else of_sets)[original]
        copies = [pool[row] for row in rows[: _COPIES_SHOWN[reason]]]
        shown[Reason(reason).label].append(Group(first, copies, dropped))
    return dict(shown)


def _count(number: int, _: int, scan: Scan, filters: Filters, counts: Exchange) -> None:
    dropped = filters.dropped(number)
    samples = pl.DataFrame(scan.read(number, ["piece", "item"]))[dropped["row"]]
    # One picture for each sample, however many captions it has.
    rows = pl.col("row").filter(pl.struct("piece", "item").is_first_distinct())
    groups = (
        dropped.hstack(samples)
        .group_by("reason", "original", maintain_order=True)
        .agg(count=pl.len().cast(pl.Int64), rows=_first_few(rows) + int(scan.bounds[number]))
    )
    counts.send(number, groups.to_arrow(), groups["original"].to_numpy() % len(counts.exits))


def _sum(bucket: int, counts: Exchange) -> pl.DataFrame:
    if not (received := counts.receive(bucket)):
        return pl.DataFrame()
    groups = pl.DataFrame(received).group_by("reason", "original")
    return _largest(groups.agg(pl.col("count").sum(), _first_few(pl.col("rows").explode())))


def _first_few(rows: pl.Expr) -> pl.Expr:
    return rows.head(max(_COPIES_SHOWN.values()))


def _largest(groups: pl.DataFrame) -> pl.DataFrame:
    ordered = groups.sort("count", "original", descending=[True, False])
    return pl.concat(ordered.filter(reason=int(each)).head(n) for each, n in _GROUPS_SHOWN.items())


def _fetch(engine: Engine, plan: Plan, scan: Scan, wanted: set[int]) -> dict[int, Picture]:
    rows = np.array(sorted(wanted), np.int64)
    numbers = scan.partition_of(rows)
    jobs = [(at, plan.partitions[at], rows[numbers == at]) for at in np.unique(numbers).tolist()]
    found = engine.map("pictures", _pictures, jobs, scan, plan.options)
    return dict(zip(rows.tolist(), (each for own in found for each in own), strict=True))


def _pictures(job: tuple[int, Partition, Array], scan: Scan, options: ReadOptions) -> list[Picture]:
    number, pieces, rows = job
    return pictures_of(pieces, scan.read(number).take(rows - scan.bounds[number]), options)
