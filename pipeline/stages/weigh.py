"""A pair's final weight: the keyword method's, times `--weight`, raked to each `--balance-on`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing import sampling
from equipoise.pipeline.balancing.marginals import Histogram, Split, rake, scales_to_reach
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.config import RECIPE_SHARE, CurateConfig
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.balance import (
    Balanced,
    read_strata,
    read_weights,
    size_sets_threshold,
)
from equipoise.pipeline.stages.columns import Columns
from equipoise.pipeline.stages.joint import Blocks
from equipoise.pipeline.stages.strata import Strata
from equipoise.pipeline.stages.uses import follows_recipe

# Relative to the largest. A smaller weight would leave no room for the factors that may lift it.
_LEAST_WEIGHT = 1e-120
_HISTOGRAM_CELLS, _MOST_BINS = 2_000_000, 512


@dataclass(frozen=True)
class Raking:
    strata: Strata
    # By stratum: the copies that it expects, and its pairs that have any weight.
    expected: Vector
    eligible: Vector
    # Copies per unit of final weight, below the cap.
    scale: float
    rounds: int


@dataclass(frozen=True)
class Weighted:
    """The weights in `stage` sum to 1. `size` samples are to be drawn, `cap` at most of a pair."""

    stage: WorkFolder
    masses: Vector
    size: int
    cap: float
    effective_size: float
    # Of `--weight`, under the keyword method's weights.
    mean_own_weight: float = 1.0
    raking: Raking | None = None


def weigh_pairs(
    engine: Engine,
    stages: tuple[WorkFolder, WorkFolder],
    blocks: Blocks,
    balanced: Balanced,
    columns: Columns,
    strata: Strata | None,
    config: CurateConfig,
) -> Weighted:
    if not (config.weight or config.scores or strata):
        size, cap = _size_and_cap(config, balanced.natural_size, balanced.eligible)
        return Weighted(balanced.stage, balanced.masses, size, cap, balanced.effective_size)

    def store(stage: WorkFolder, task: Any, *shared: Any) -> list[Any]:
        return stage.commit_each(
            engine,
            "weigh",
            task,
            range(blocks.count),
            *(stage, *shared),
            writes=lambda number: [stage.part(number, "arrow")],
        )

    product, final = stages
    results = store(product, _multiply, blocks, balanced.stage, columns, strata)
    if not (eligible := sum(each["eligible"] for each in results)):
        raise InputError("No pair has a weight above 0. Check --weight and --balance-on.")
    size, cap = _size_and_cap(config, min(balanced.natural_size, eligible), eligible)
    scales, total, raking = np.ones(1), sum(each["mass"] for each in results), None
    mean = total * columns.largest_weight
    if strata:
        span = min(each["least"] for each in results), max(each["most"] for each in results)
        raking, scales = _rake(engine, product, range(blocks.count), strata, span, size, cap)
        total = raking.scale
    masses, squares = np.array(store(final, _rescale, product, scales / total)).T
    return Weighted(final, masses, size, cap, float(1 / squares.sum()), mean, raking)


def _size_and_cap(config: CurateConfig, natural_size: float, eligible: int) -> tuple[int, float]:
    share = RECIPE_SHARE if follows_recipe(config) else 1
    size = config.size or max(1, round(share * natural_size))
    if config.sampler == "multinomial":
        return size, math.inf
    keeps_once = config.method == "metaclip" and (not config.size or size_sets_threshold(config))
    cap = 1 if keeps_once or config.sampler == "top" else config.max_repeats
    if cap is None and follows_recipe(config):
        cap = -(-size // eligible)
    if cap and size > cap * eligible:
        cause = "--sampler top" if config.sampler == "top" else f"--max-repeats {cap}"
        raise InputError(
            f"{cause} allows at most {cap * eligible:,} samples from {eligible:,} eligible pairs, "
            f"not {size:,}. Lower --size{' or raise --max-repeats' * (config.sampler != 'top')}."
        )
    return size, cap if cap and cap < size else math.inf


def _multiply(
    number: int,
    _: int,
    stage: WorkFolder,
    blocks: Blocks,
    keywords: WorkFolder,
    columns: Columns,
    strata: Strata | None,
) -> dict[str, float]:
    w, reasons = read_weights(keywords, number), blocks.reasons(number).copy()
    if (own := columns.weights(number)) is not None:
        reasons[(reasons == Reason.NONE) & own.is_null().to_numpy()] = Reason.NO_WEIGHT
        factors = own.fill_null(0).to_numpy()
        w = w * (factors > 0) * np.maximum(factors / columns.largest_weight, _LEAST_WEIGHT)
    stored = {"weight": w, "reason": reasons}
    if strata:
        stored["stratum"] = strata.of(columns.values(number))
        stored["weight"] = w = w * strata.is_wanted[stored["stratum"]]
    arrow.write_table(stage.part(number, "arrow"), pa.table(stored))
    return {
        "eligible": int(np.count_nonzero(w)),
        "mass": float(w.sum()),
        "least": float(w[w > 0].min(initial=1)),
        "most": float(w.max(initial=0)),
    }


def _rake(
    engine: Engine,
    stage: WorkFolder,
    partitions: range,
    strata: Strata,
    span: tuple[float, float],
    size: int,
    cap: float,
) -> tuple[Raking, Vector]:
    """Raking takes many rounds, so it works on a histogram. That settles what each stratum
    expects, and a few passes over the pairs then find the scale that gives exactly that."""
    count = len(strata.counts)
    bins = 1 if math.isinf(cap) else min(_HISTOGRAM_CELLS // count, _MOST_BINS)
    inner_edges = np.geomspace(*span, bins + 1)[1:-1]
    histogram = Histogram(*engine.sum("rake", _histogram, partitions, stage, count, inner_edges))
    raked, masses = rake(histogram, strata.marginals, size, cap), histogram.mass.sum(1)
    split = split_pool(engine, stage, partitions, cap)
    scales = scales_to_reach(raked.expected, masses, cap, split, raked.factors)
    total = float((scales * masses).sum())
    return Raking(strata, raked.expected, histogram.pairs.sum(1), total, raked.rounds), scales


def split_pool(engine: Engine, stage: WorkFolder, partitions: range, cap: float) -> Split:
    def split(scales: Vector) -> Any:
        return engine.sum("cap", _split, partitions, stage, scales, cap)

    return split


def _split(number: int, stage: WorkFolder, scales: Vector, cap: float) -> tuple[Vector, Vector]:
    w, strata = read_weights(stage, number), read_strata(stage, number)
    return sampling.split_at_cap(w, strata, scales, cap)


def _histogram(number: int, stage: WorkFolder, strata: int, inner_edges: Vector) -> tuple[Any, ...]:
    w, bins = read_weights(stage, number), len(inner_edges) + 1
    cells = read_strata(stage, number).astype(np.int64) * bins + np.searchsorted(inner_edges, w)
    return tuple(np.bincount(cells, each, strata * bins).reshape(-1, bins) for each in (w > 0, w))


def _rescale(
    number: int, _: int, stage: WorkFolder, product: WorkFolder, scales: Vector
) -> list[float]:
    table = arrow.read_table(product.part(number, "arrow"))
    w = table["weight"].to_numpy() * scales[read_strata(product, number)]
    arrow.write_table(stage.part(number, "arrow"), table.set_column(0, "weight", pa.array(w)))
    return [float(w.sum()), float(np.square(w).sum())]
