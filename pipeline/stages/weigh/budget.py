"""`--budget`: how many samples to write for a training run, and how often to repeat each pair."""

import math
from dataclasses import dataclass

import numpy as np

from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.marginals import rake
from equipoise.pipeline.balancing.soft_cap import log_scales_to_reach, soft_capped
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.recipe import soft_cap_strength
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.product import Product, store_product
from equipoise.pipeline.stages.weigh.stored import StoredWeights
from equipoise.pipeline.stages.weigh.strata import Strata

# Where the filters leave few pairs, further copies on disk would do no more than further epochs.
_MOST_SAMPLES_PER_PAIR = 2


@dataclass(frozen=True)
class Budget:
    """What `--budget` chose, for the `samples` that training will see."""

    samples: int
    # How many to write, unless `--size` or `--max-repeats` says otherwise.
    size: int
    # The soft cap's α.
    strength: float


class ApplySoftCap(Step):
    """Replaces each weight by the number of times that training should see the pair.

    It takes two passes over the weights: one for their histogram, and one to store the result.
    The histogram only settles the shape. The steps that follow make the totals exact.
    """

    name, phase = "budget", "balance"
    options = ("budget",)

    def applies(self, job: Job) -> bool:
        return bool(job.config.budget)

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, pairs, product = context.engine, context.pairs, context[Product]
        samples, strata = context.config.budget or 0, context.get(Strata)
        strength = soft_cap_strength(samples / product.eligible)
        histogram = product.histogram(engine, pairs.partitions, len(strata.counts) if strata else 1)
        goals = np.array([float(samples)])
        if strata:
            goals = rake(histogram.merged(), strata.marginals, samples, math.inf).expected
        log_scales = log_scales_to_reach(goals, histogram, strength)
        results = work.commit_range(
            engine,
            "weigh",
            _soften,
            len(pairs.partitions),
            work,
            product.weights,
            log_scales,
            strength,
            writes=work.parts("arrow"),
        )
        context.put(Product.of(work, results, product.mean_own_weight))
        size = min(samples, pairs.total, _MOST_SAMPLES_PER_PAIR * product.eligible)
        context.put(Budget(samples, size, strength))


def _soften(
    number: int, work: WorkFolder, product: StoredWeights, log_scales: Vector, strength: float
) -> dict[str, float]:
    w, strata = product.read_with_strata(number)
    return store_product(work, number, soft_capped(w, log_scales[strata], strength), strata)
