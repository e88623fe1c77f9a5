"""A pair's final weight: the keyword method's, times `--weight`, raked to each `--balance-on`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Sums
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.marginals import Histogram, rake, scales_to_reach
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.config import RECIPE_SHARE, CurateConfig
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.required_columns import follows_recipe
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.annotate.columns import PairColumns
from equipoise.pipeline.stages.pairs import REASONS, Pairs
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.balance import KeywordWeights, size_sets_threshold
from equipoise.pipeline.stages.weigh.stored import StoredWeights
from equipoise.pipeline.stages.weigh.strata import Strata

# Relative to the largest. A smaller weight would leave no room for the factors that may lift it.
_LEAST_WEIGHT = 1e-120
_HISTOGRAM_CELLS, _MOST_BINS = 2_000_000, 512


@dataclass(frozen=True)
class Raking:
    """The result of raking the weights to the targets of `--balance-on`."""

    strata: Strata
    # By stratum: the copies that it expects, and its pairs that have any weight.
    expected: Vector
    eligible: Vector
    # Copies per unit of final weight, below the cap.
    scale: float
    rounds: int


@dataclass(frozen=True)
class Weighted:
    """The final weights, which sum to 1. `size` samples are drawn, with at most `cap` of a pair."""

    weights: StoredWeights
    # Each partition's total weight.
    masses: Vector
    size: int
    cap: float
    effective_size: float
    # Of `--weight`, under the keyword method's weights.
    mean_own_weight: float = 1.0
    raking: Raking | None = None


@dataclass(frozen=True)
class _Product:
    """The keyword method's weights times `--weight`, before they are raked and normalised."""

    weights: StoredWeights
    eligible: int
    mass: float
    # The least weight above zero, and the greatest.
    span: tuple[float, float]


@dataclass(frozen=True)
class _Factors:
    keywords: StoredWeights
    columns: PairColumns
    strata: Strata | None


class MultiplyWeights(Step):
    """Multiplies each pair's weight by `--weight`, and finds its stratum."""

    name, phase = "weigh", "balance"
    inputs = ("balance_on",)

    def applies(self, job: Job) -> bool:
        return bool(job.required.weight or job.required.balanced)

    def run(self, context: Context, work: WorkFolder) -> None:
        pairs = context.pairs
        factors = _Factors(
            context[KeywordWeights].weights, context[PairColumns], context.get(Strata)
        )
        results = work.commit_range(
            context.engine,
            "weigh",
            _multiply,
            len(pairs.partitions),
            work,
            pairs,
            factors,
            writes=work.parts("arrow", REASONS),
        )
        if not (eligible := sum(each["eligible"] for each in results)):
            raise InputError("No pair has a weight above 0. Check --weight and --balance-on.")
        span = min(each["least"] for each in results), max(each["most"] for each in results)
        mass = sum(each["mass"] for each in results)
        context.put(_Product(StoredWeights(work), eligible, mass, span))
        context.put(pairs.after(work))


class RakeWeights(Step):
    """Settles the size of the output, and rakes the weights to the targets of `--balance-on`."""

    name, phase = "rake", "balance"

    def depends_on(self, job: Job) -> object:
        # Raking allows for the cap on repeats. Without it, the stored weights suit any size.
        config = job.config
        amount = config.size, config.max_repeats, config.sampler, follows_recipe(config)
        return amount if job.required.balanced else None

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, config, balanced = context.engine, context.config, context[KeywordWeights]
        if not (product := context.get(_Product)):
            size, cap = _size_and_cap(config, balanced.natural_size, balanced.eligible)
            context.put(
                Weighted(balanced.weights, balanced.masses, size, cap, balanced.effective_size)
            )
            return
        natural_size = min(balanced.natural_size, product.eligible)
        size, cap = _size_and_cap(config, natural_size, product.eligible)
        scales, total, raking = np.ones(1), product.mass, None
        if strata := context.get(Strata):
            raking, scales = _rake(context, product, strata, size, cap)
            total = raking.scale
        results = work.commit_range(
            engine,
            "weigh",
            _rescale,
            len(balanced.masses),
            work,
            product.weights,
            scales / total,
            writes=work.parts("arrow"),
        )
        masses, squares = np.array(results).T
        effective_size = float(1 / squares.sum())
        mean = product.mass * context[PairColumns].largest_weight
        context.put(Weighted(StoredWeights(work), masses, size, cap, effective_size, mean, raking))


def _size_and_cap(config: CurateConfig, natural_size: float, eligible: int) -> tuple[int, float]:
    """Decide how many samples to draw, and the most copies that one pair may have."""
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


def _multiply(number: int, work: WorkFolder, pairs: Pairs, factors: _Factors) -> dict[str, Any]:
    columns, strata = factors.columns, factors.strata
    w, reasons = factors.keywords.read(number), pairs.reasons(number)
    if (own := columns.weights(number)) is not None:
        reasons[(reasons == Reason.NONE) & own.is_null().to_numpy()] = Reason.NO_WEIGHT
        given = own.fill_null(0).to_numpy()
        w = w * (given > 0) * np.maximum(given / columns.largest_weight, _LEAST_WEIGHT)
    pairs.write_reasons(work, number, reasons)
    stored: dict[str, Array] = {"weight": w}
    if strata:
        stored["stratum"] = strata.of(columns.values(number))
        stored["weight"] = w = w * strata.is_wanted[stored["stratum"]]
    work.write(number, pa.table(stored))
    return {
        "eligible": int(np.count_nonzero(w)),
        "mass": float(w.sum()),
        "least": float(w[w > 0].min(initial=1)),
        "most": float(w.max(initial=0)),
    }


def _rake(
    context: Context, product: _Product, strata: Strata, size: int, cap: float
) -> tuple[Raking, Vector]:
    """Find the factor for each stratum's weights that meets the targets.

    Raking takes many rounds, so it works on a histogram. That settles how many copies each stratum
    expects, and a few passes over the pairs then find the factor that gives exactly that.
    """
    engine, partitions, weights = context.engine, context.pairs.partitions, product.weights
    count = len(strata.counts)
    bins = 1 if math.isinf(cap) else min(_HISTOGRAM_CELLS // count, _MOST_BINS)
    inner_edges = np.geomspace(*product.span, bins + 1)[1:-1]
    histogram = Histogram(*engine.sum("rake", _histogram, partitions, weights, count, inner_edges))
    raked, masses = rake(histogram, strata.marginals, size, cap), histogram.mass.sum(1)
    split = weights.split_at_cap(engine, partitions, cap)
    scales = scales_to_reach(raked.expected, masses, cap, split, raked.factors)
    total = float((scales * masses).sum())
    return Raking(strata, raked.expected, histogram.pairs.sum(1), total, raked.rounds), scales


def _histogram(number: int, weights: StoredWeights, count: int, inner_edges: Vector) -> Sums:
    """Count the pairs and add up their weights, by stratum and by bin of weight."""
    (w, strata), bins = weights.read_with_strata(number), len(inner_edges) + 1
    cells = strata.astype(np.int64) * bins + np.searchsorted(inner_edges, w)
    return tuple(np.bincount(cells, each, count * bins).reshape(-1, bins) for each in (w > 0, w))


def _rescale(number: int, work: WorkFolder, product: StoredWeights, scales: Vector) -> list[float]:
    """Store the scaled weights, and return their sum and the sum of their squares."""
    w, strata = product.read_with_strata(number)
    w = w * scales[strata]
    work.write(number, pa.table({"weight": w, **({"stratum": strata} if strata.any() else {})}))
    return [float(w.sum()), float(np.square(w).sum())]
