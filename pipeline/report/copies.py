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
from equipoise.pipeline.report.outcome import Outcome
from equipoise.pipeline.report.pictures import Picture, pictures_of
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.plan import Partition, Plan

_GROUPS_SHOWN = {Reason.DUPLICATE: 8, Reason.EXCLUDED: 12}
_COPIES_SHOWN = {Reason.DUPLICATE: 5, Reason.EXCLUDED: 1}
_PAIRS_PER_BUCKET = 4_000_000


@dataclass(frozen=True)
class Group:
    """An image that stayed or was excluded, some of its copies, and how many pairs were dropped."""

    original: Picture
    copies: list[Picture]
    dropped: int


def groups_of_copies(engine: Engine, outcome: Outcome) -> dict[str, list[Group]]:
    """Find the originals for which the most pairs were dropped, by reason."""
    pairs, work = outcome.pairs, outcome.pairs.last_copies
    if not (work and outcome.plan.options.hash_images):
        return {}
    scratch, buckets = work.inner("groups"), -(-pairs.total // _PAIRS_PER_BUCKET)

    def find() -> list[list[Any]]:
        counts = Exchange.between(scratch, "counts", senders=pairs.sizes, receivers=buckets)
        counts.fill(engine, "groups", _count, pairs, counts)
        found = [each for each in engine.map("groups", _sum, range(buckets), counts) if len(each)]
        return list(map(list, _largest(pl.concat(found)).rows())) if found else []

    groups = work.commit("groups", find, writes=[])
    scratch.remove()
    wanted: dict[int, set[int]] = {Reason.DUPLICATE: set(), Reason.EXCLUDED: set()}
    for reason, original, _, rows in groups:
        wanted[reason].add(original)
        wanted[Reason.DUPLICATE].update(rows[: _COPIES_SHOWN[reason]])
    pool = _fetch(engine, outcome.plan, pairs, wanted[Reason.DUPLICATE])
    of_sets: dict[int, Picture] = {}
    for each in outcome.excluded.sets if outcome.excluded else ():
        own = {row - each.first_row for row in wanted[Reason.EXCLUDED]}
        own = {row for row in own if 0 <= row < each.images.total}
        found = _fetch(engine, each.plan, each.images, own)
        of_sets |= {row + each.first_row: picture for row, picture in found.items()}
    shown = defaultdict(list)
    for reason, original, dropped, rows in groups:
        first = (pool if reason == Reason.DUPLICATE else of_sets)[original]
        copies = [pool[row] for row in rows[: _COPIES_SHOWN[reason]]]
        shown[Reason(reason).label].append(Group(first, copies, dropped))
    return dict(shown)


def _count(number: int, pairs: Pairs, counts: Exchange) -> None:
    dropped = pairs.originals(number)
    samples = pl.DataFrame(pairs.read(number, ["piece", "item"]))[dropped["row"]]
    # One picture for each sample, however many captions it has.
    rows = pl.col("row").filter(pl.struct("piece", "item").is_first_distinct())
    groups = (
        dropped.hstack(samples)
        .group_by("reason", "original", maintain_order=True)
        .agg(count=pl.len().cast(pl.Int64), rows=_first_few(rows) + int(pairs.bounds[number]))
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


def _fetch(engine: Engine, plan: Plan, pairs: Pairs, wanted: set[int]) -> dict[int, Picture]:
    rows = np.array(sorted(wanted), np.int64)
    numbers = pairs.partition_of(rows)
    jobs = [(at, plan.partitions[at], rows[numbers == at]) for at in np.unique(numbers).tolist()]
    found = engine.map("pictures", _pictures, jobs, pairs, plan.options)
    return dict(zip(rows.tolist(), (each for own in found for each in own), strict=True))


def _pictures(
    job: tuple[int, Partition, Array], pairs: Pairs, options: ReadOptions
) -> list[Picture]:
    number, pieces, rows = job
    return pictures_of(pieces, pairs.read(number).take(rows - pairs.bounds[number]), options)
