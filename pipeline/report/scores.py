"""The scores that a job used: their distributions before and after, and the pairs at each end."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.report.outcome import Outcome
from equipoise.pipeline.report.pictures import shortened
from equipoise.pipeline.stages.annotate.columns import PairColumns
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.weigh.sample import read_copies

_BINS = 40
_SCORES_CHARTED, _LABELS_SHOWN = 24, 15
_PAIRS_AT_EACH_END, _CANDIDATES = 10, 1000


@dataclass(frozen=True)
class Distribution:
    """Pairs read and samples written, by bin. The outer bins take all that lies beyond them."""

    name: str
    edges: Array
    pool: Array
    output: Array
    pool_mean: float
    output_mean: float | None


def score_distributions(engine: Engine, outcome: Outcome) -> list[Distribution]:
    """Compute the histogram of each score, for the pool and for the output."""
    if not (columns := outcome.columns):
        return []
    edges = {
        name: np.linspace(low, high, _BINS + 1) if high > low else np.array([low - 0.5, low + 0.5])
        for name, low, high in columns.score_ranges[:_SCORES_CHARTED]
    }
    if not edges:
        return []
    partitions = outcome.pairs.partitions
    sums = engine.sum("scores", _histograms, partitions, columns, outcome.drawn.work, edges)
    return [
        Distribution(name, edges[name], pool[1:], output[1:], _mean(pool) or 0, _mean(output))
        for name, (pool, output) in zip(edges, sums, strict=True)
    ]


def label_shares(engine: Engine, outcome: Outcome) -> list[dict[str, Any]]:
    """Find the commonest values of each column of labels, with their shares before and after."""
    if not (columns := outcome.columns) or not columns.label_names:
        return []
    partitions, draw = outcome.pairs.partitions, outcome.drawn.work
    counts = pl.DataFrame()
    for own in engine.stream("labels", _labels, partitions, columns, draw, total=len(partitions)):
        counts = pl.concat([counts, own], how="diagonal").group_by("name", "value").sum()
    shares = counts.with_columns(
        pl.col("pool", "output") / pl.col("pool", "output").sum().over("name")
    )
    charts = []
    for name in columns.label_names[:_SCORES_CHARTED]:
        own = shares.filter(name=name).with_columns(largest=pl.max_horizontal("pool", "output"))
        rows = own.sort("largest", "value", descending=[True, False]).head(_LABELS_SHOWN).to_dicts()
        if own["value"].count():
            charts.append({"name": name, "rows": rows, "left_out": len(own) - len(rows)})
    return charts


def _labels(number: int, columns: PairColumns, draw: WorkFolder) -> pl.DataFrame:
    copies = pl.Series(read_copies(draw, number)).cast(pl.Int64)
    return pl.concat(
        pl.DataFrame({"value": each, "output": copies})
        .group_by("value")
        .agg(pl.col("output").sum(), pool=pl.len().cast(pl.Int64))
        .with_columns(name=pl.lit(each.name))
        for each in columns.labels(number)
    )


def _mean(histogram: Array) -> float | None:
    return float(histogram[0] / count) if (count := histogram[1:].sum()) else None


def _histograms(
    number: int, columns: PairColumns, draw: WorkFolder, edges: dict[str, Array]
) -> tuple[Array, ...]:
    """Compute for each score, in the pool and in the output, its sum and then each bin's count."""
    scores, copies, found = columns.scores(number), read_copies(draw, number), []
    for name, own in edges.items():
        values = scores[name].to_numpy()
        values, counts = values[np.isfinite(values)], copies[np.isfinite(values)]
        bins = np.searchsorted(own[1:-1], values, "right")
        rows = [
            [(each * values).sum(), *np.bincount(bins, each, len(own) - 1)]
            for each in (np.ones(len(values)), counts)
        ]
        found.append(np.array(rows))
    return tuple(found)


def extreme_pairs(engine: Engine, outcome: Outcome) -> dict[str, list[dict[str, Any]]]:
    """Find the pairs with the highest `--weight`, and those with the lowest."""
    pairs, columns, partitions = outcome.pairs, outcome.columns, outcome.pairs.partitions
    assert columns
    ends = None
    for found in engine.stream(
        "extremes", _extremes, partitions, pairs, columns, outcome.drawn.work, total=len(partitions)
    ):
        ends = _ends(found if ends is None else pl.concat([ends, found]))
    rows = [] if ends is None else ends.to_dicts()
    rows = [{**row, "caption": shortened(row["caption"])} for row in rows]
    half = (len(rows) + 1) // 2
    return {"highest": rows[:half], "lowest": rows[half:][::-1]}


def _extremes(number: int, pool: Pairs, columns: PairColumns, draw: WorkFolder) -> pl.DataFrame:
    pairs = pl.DataFrame(pool.read(number, ["key", "caption"])).with_columns(
        weight=columns.weights(number), copies=read_copies(draw, number)
    )
    scores = columns.scores(number)
    pairs = pairs.with_columns(scores=scores.to_struct() if scores.width else None)
    return _ends(pairs.filter(pl.col("weight").is_not_null()).select(sorted(pairs.columns)))


def _ends(pairs: pl.DataFrame) -> pl.DataFrame:
    order = np.argsort(-pairs["weight"].to_numpy(), kind="stable")
    # Copies of one caption would fill an end by themselves.
    pairs = pairs[np.delete(order, slice(_CANDIDATES, -_CANDIDATES))].unique(
        "caption", keep="first", maintain_order=True
    )
    return pairs[np.delete(np.arange(len(pairs)), slice(_PAIRS_AT_EACH_END, -_PAIRS_AT_EACH_END))]
