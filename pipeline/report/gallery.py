"""Pictures of kept and dropped pairs, and of high- and low-scoring ones, from across the pool."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.report.outcome import Outcome
from equipoise.pipeline.report.pictures import Picture, pictures_of
from equipoise.pipeline.stages.annotate.columns import PairColumns
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.plan import Partition
from equipoise.pipeline.stages.weigh.sample import read_copies

_GALLERIES = {"kept": 12, "dropped": 12, "highest": 6, "lowest": 6}
# A table or a compressed tar must be read whole for one picture, so only a few are opened.
_PIECES = 6


@dataclass(frozen=True)
class _Task:
    pairs: Pairs
    options: ReadOptions
    columns: PairColumns | None
    draw: WorkFolder
    seed: int
    # How many partitions share the galleries.
    partitions: int

    def share_of(self, total: int) -> int:
        return -(-total // self.partitions)


def pick_pictures(engine: Engine, outcome: Outcome, seed: int) -> dict[str, list[Picture]]:
    """Fill each gallery from a few pieces of files, evenly spaced through the pool."""
    plan, copies, found = outcome.plan, outcome.drawn.copies, []
    if plan.has_images:
        numbers = _evenly_spaced(np.flatnonzero(outcome.pairs.sizes), _PIECES)
        if not copies[numbers].any():
            numbers[0] = copies.argmax()
        task = _Task(
            outcome.pairs, plan.options, outcome.columns, outcome.drawn.work, seed, len(numbers)
        )
        jobs = [(number, plan.partitions[number]) for number in numbers.tolist()]
        found = engine.map("pictures", _pictures, jobs, task)
    return {
        name: [picture for each in found for picture in each.get(name, ())][:size]
        for name, size in _GALLERIES.items()
    }


def _evenly_spaced(items: Array, count: int) -> Array:
    places = np.linspace(0, len(items) - 1, min(count, len(items)))
    return np.asarray(items[places.round().astype(int)])


def _pictures(job: tuple[int, Partition], task: _Task) -> dict[str, list[Picture]]:
    number, pieces = job
    pairs, copies = task.pairs.read(number), read_copies(task.draw, number)
    table = pl.DataFrame(pairs.select(["piece", "item", "reason"])).with_row_index("row")
    weights = task.columns.weights(number) if task.columns else None
    table = table.with_columns(is_kept=copies > 0, weight=weights)
    table = table[random_stream(task.seed, "pictures", number).permutation(len(table))]
    table = table.filter(~pl.col("reason").is_in([Reason.DAMAGED, Reason.NO_IMAGE]))
    chosen = _choose_rows(table, task)
    if not len(rows := np.unique(np.concatenate(list(chosen.values())))):
        return {}
    reasons, labels = pairs["reason"].to_numpy(), task.pairs.known_reasons.labels
    found = {
        row: replace(
            each, copies=int(copies[row]), dropped=labels[reasons[row]] if reasons[row] else None
        )
        for row, each in zip(rows, pictures_of(pieces, pairs.take(rows), task.options), strict=True)
        if each.jpeg_base64
    }
    return {name: [found[row] for row in own if row in found] for name, own in chosen.items()}


def _choose_rows(shuffled: pl.DataFrame, task: _Task) -> dict[str, Array]:
    """Choose a partition's share of each gallery, with one pair for any one image."""
    groups = {}
    for name, is_kept in (("kept", True), ("dropped", False)):
        own = shuffled.filter(is_kept=is_kept)
        pieces = _evenly_spaced(np.unique(own["piece"]), task.share_of(_PIECES))
        groups[name] = own.filter(pl.col("piece").is_in(pieces.tolist()))
    weighted = pl.concat(groups.values()).drop_nulls("weight")
    # Taking each reason and each piece in turn shows the rare ones too.
    in_piece = pl.int_range(pl.len()).over("reason", "piece")
    in_reason = pl.int_range(pl.len()).over("reason")
    groups = {
        name: own.sort(in_piece, maintain_order=True).sort(in_reason, maintain_order=True)
        for name, own in groups.items()
    }
    half = len(weighted) // 2
    groups["highest"] = weighted.sort("weight", descending=True, maintain_order=True).head(half)
    groups["lowest"] = weighted.sort("weight", maintain_order=True).head(half)
    return {
        name: own.filter(pl.struct("piece", "item").is_first_distinct())["row"]
        .head(task.share_of(_GALLERIES[name]))
        .to_numpy()
        for name, own in groups.items()
    }
