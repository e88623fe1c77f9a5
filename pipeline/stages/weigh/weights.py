"""The size of the output, and each pair's final weight, raked to every `--balance-on`."""

import math
from dataclasses import dataclass

import numpy as np

from equipoise.core.errors import InputError
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.marginals import rake, scales_to_reach
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.recipe import RECIPE_SHARE
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.balance import KeywordWeights, size_sets_threshold
from equipoise.pipeline.stages.weigh.budget import Budget
from equipoise.pipeline.stages.weigh.product import Product
from equipoise.pipeline.stages.weigh.stored import StoredWeights
from equipoise.pipeline.stages.weigh.strata import Strata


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


class RakeWeights(Step):
    """Settles the size of the output, and rakes the weights to the targets of `--balance-on`."""

    name, phase = "rake", "balance"

    def depends_on(self, job: Job) -> object:
        # Raking allows for the cap on repeats. Without it, the stored weights suit any size.
        config = job.config
        amount = config.size, config.max_repeats, config.sampler, job.required.keeps_a_tenth
        return amount if job.required.balanced else None

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, config, balanced = context.engine, context.config, context[KeywordWeights]
        if not (product := context.get(Product)):
            size, cap = _size_and_cap(context.job, balanced.natural_size, balanced.eligible)
            context.put(
                Weighted(balanced.weights, balanced.masses, size, cap, balanced.effective_size)
            )
            return
        if budget := context.get(Budget):
            most = product.eligible * (config.max_repeats or budget.size)
            size, cap = _size_and_cap(context.job, min(budget.size, most), product.eligible)
        elif config.reshards:
            # Each weight is the pair's number of copies, over the number of pairs.
            size, cap = round(product.mass * balanced.eligible), math.inf
        else:
            natural_size = min(balanced.natural_size, product.eligible)
            size, cap = _size_and_cap(context.job, natural_size, product.eligible)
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
        mean = product.mean_own_weight
        context.put(Weighted(StoredWeights(work), masses, size, cap, effective_size, mean, raking))


def _size_and_cap(job: Job, natural_size: float, eligible: int) -> tuple[int, float]:
    """Decide how many samples to draw, and the most copies that one pair may have."""
    config, is_tenth = job.config, job.required.keeps_a_tenth
    share = RECIPE_SHARE if is_tenth else 1
    size = config.size or max(1, round(share * natural_size))
    if config.sampler == "multinomial":
        return size, math.inf
    may_repeat = config.budget or (config.size and not size_sets_threshold(config))
    keeps_once = config.method == "metaclip" and not may_repeat
    cap = 1 if keeps_once or config.sampler == "top" else config.max_repeats
    if cap is None and is_tenth:
        cap = -(-size // eligible)
    if cap and size > cap * eligible:
        cause = "--sampler top" if config.sampler == "top" else f"--max-repeats {cap}"
        raise InputError(
            f"{cause} allows at most {cap * eligible:,} samples from {eligible:,} eligible pairs, "
            f"not {size:,}. Lower --size{' or raise --max-repeats' * (config.sampler != 'top')}."
        )
    return size, cap if cap and cap < size else math.inf


def _rake(
    context: Context, product: Product, strata: Strata, size: int, cap: float
) -> tuple[Raking, Vector]:
    """Find the factor for each stratum's weights that meets the targets.

    Raking takes many rounds, so it works on a histogram. That settles how many copies each stratum
    expects, and a few passes over the pairs then find the factor that gives exactly that.
    """
    engine, partitions, weights = context.engine, context.pairs.partitions, product.weights
    count = len(strata.counts)
    histogram = product.histogram(engine, partitions, count, is_coarse=math.isinf(cap))
    raked, masses = rake(histogram, strata.marginals, size, cap), histogram.mass.sum(1)
    split = weights.split_at_cap(engine, partitions, cap)
    scales = scales_to_reach(raked.expected, masses, cap, split, raked.factors)
    total = float((scales * masses).sum())
    return Raking(strata, raked.expected, histogram.pairs.sum(1), total, raked.rounds), scales


def _rescale(number: int, work: WorkFolder, product: StoredWeights, scales: Vector) -> list[float]:
    """Store the scaled weights, and return their sum and the sum of their squares."""
    w, strata = product.read_with_strata(number)
    w = w * scales[strata]
    StoredWeights(work).write(number, w, strata)
    return [float(w.sum()), float(np.square(w).sum())]
