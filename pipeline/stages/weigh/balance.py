"""Solves for the weights on the stored joint, and stores each partition's."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from equipoise.core.errors import InputError
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing import methods
from equipoise.pipeline.balancing.methods import Census, Solution
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.balancing.target import Aim, Groups
from equipoise.pipeline.balancing.weights import Weights
from equipoise.pipeline.config import DEFAULT_TAIL_SHARE, CurateConfig, default_rounds
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.stages.match.joint import Blocks, ResumableJoint
from equipoise.pipeline.stages.match.matches import Matches
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.stored import StoredWeights


@dataclass(frozen=True)
class KeywordWeights:
    """The weights that the keyword method gave, and how it found them."""

    weights: StoredWeights
    census: Census
    # None under `--method none`.
    solution: Solution | None
    # Each partition's total weight, and the number of pairs in the pool that have any.
    masses: Vector
    eligible: int

    @property
    def natural_size(self) -> float:
        """The number of samples that the method writes when no size is given."""
        return self.solution.natural_size if self.solution else self.eligible

    @property
    def effective_size(self) -> float:
        """How many equally weighted pairs these weights are worth."""
        return self.solution.steps[-1].effective_size if self.solution else self.eligible


def size_sets_threshold(config: CurateConfig) -> bool:
    """Check whether `metaclip` must find the threshold that keeps `--size` pairs."""
    has_cap = config.threshold is not None or config.tail_share is not None
    return config.method == "metaclip" and bool(config.size) and not (has_cap or config.budget)


class BalanceKeywords(Step):
    """Weights the pairs so that their keywords approach the target distribution."""

    name, phase = "balance", "balance"
    options = ("method", "threshold", "tail_share", "rounds")
    inputs = ("target",)

    def depends_on(self, job: Job) -> object:
        return size_sets_threshold(job.config) and job.config.size

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, config, pairs = context.engine, context.config, context.pairs
        blocks, groups = context[Matches].blocks, context[Matches].groups
        joint = ResumableJoint(engine, blocks, work)
        census, writes = methods.take_census(joint), work.parts("arrow")
        if config.method == "none":
            solution, (count,) = None, engine.sum("count", _count, pairs.partitions, pairs)
            results = work.commit_range(
                engine, "weigh", _weigh_evenly, blocks.count, work, pairs, 1 / count, writes=writes
            )
        else:
            solution = _solve(joint, census, config, context.job.inputs.target, groups)
            results = work.commit_range(
                engine, "weigh", _weigh, blocks.count, work, blocks, solution.weights, writes=writes
            )
        masses, eligible = np.array(results).T
        context.put(
            KeywordWeights(StoredWeights(work), census, solution, masses, int(eligible.sum()))
        )


def _solve(
    joint: ResumableJoint,
    census: Census,
    config: CurateConfig,
    target: Vector | None,
    groups: Groups | None,
) -> Solution:
    if config.size and size_sets_threshold(config):
        if config.size > census.pairs:
            raise InputError(
                f"--method metaclip keeps a pair at most once, and only {census.pairs:,} match. "
                f"Lower --size from {config.size:,}, or give --threshold to allow repeats."
            )
        aim = Aim(threshold=methods.threshold_keeping(joint, census, config.size, groups))
    elif config.threshold or target is not None:
        aim = Aim(threshold=config.threshold, weights=target)
    else:
        aim = Aim(tail_share=DEFAULT_TAIL_SHARE if config.tail_share is None else config.tail_share)
    rounds = config.rounds or default_rounds(config.method)
    return methods.solve(config.method, joint, census, replace(aim, groups=groups), rounds)


def _count(number: int, pairs: Pairs) -> tuple[int]:
    return (int(np.count_nonzero(pairs.remaining(number))),)


def _weigh_evenly(number: int, work: WorkFolder, pairs: Pairs, weight: float) -> list[float]:
    return _store(work, number, weight * pairs.remaining(number))


def _weigh(number: int, work: WorkFolder, blocks: Blocks, weights: Weights) -> list[float]:
    return _store(work, number, weights.of(blocks.read(number)))


def _store(work: WorkFolder, number: int, weights: Vector) -> list[float]:
    """Store a partition's weights, and return their sum and how many are above zero."""
    work.write(number, pa.table({"weight": weights}))
    return [float(weights.sum()), int(np.count_nonzero(weights))]
