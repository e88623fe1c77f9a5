"""Draws each pair's copies, and stores them by partition."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline.balancing import sampling
from equipoise.pipeline.balancing.marginals import scales_to_reach
from equipoise.pipeline.balancing.rounding import round_strata
from equipoise.pipeline.balancing.sampling import Apportionment, Quota
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.reasons import Reason, count_reasons
from equipoise.pipeline.stages.match.joint import Blocks
from equipoise.pipeline.stages.match.matches import Matches
from equipoise.pipeline.stages.pairs import REASONS, Pairs
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.stored import StoredWeights
from equipoise.pipeline.stages.weigh.weights import Weighted


@dataclass(frozen=True)
class Expectation:
    """The rule from a pair's weight to its expected number of copies.

    That is `min(cap, scale · weight)` or, with a threshold, one copy for each pair above it.
    """

    scale: float
    cap: float = math.inf
    threshold: float | None = None
    # The chance of a pair whose weight is the threshold.
    tie: float = 0.0

    def of(self, w: Vector) -> Vector:
        """Compute the expected copies for these weights."""
        if self.threshold is None:
            return np.minimum(self.scale * w, self.cap)
        return np.asarray((w > self.threshold) + self.tie * (w == self.threshold))


@dataclass(frozen=True)
class Drawn:
    """The result of the draw. `read_copies` reads each pair's copies from `work`."""

    work: WorkFolder
    # The number of samples by partition, by keyword and by stratum.
    copies: Array
    curated_counts: Array
    stratum_counts: Array
    dropped: dict[str, int]
    # How many pairs have each number of copies above zero.
    repeats: dict[int, int]
    expectation: Expectation


@dataclass(frozen=True)
class _Task:
    work: WorkFolder
    pairs: Pairs
    weights: StoredWeights
    expectation: Expectation
    seed: int


def read_copies(work: WorkFolder, number: int) -> Array:
    """Read the number of copies that were drawn of each pair of a partition."""
    return np.asarray(work.read(number)["copies"].to_numpy())


class DrawCopies(Step):
    """Draws the number of copies of each pair, so that they add up to exactly the size."""

    name, phase = "sample", "sample"
    options = ("size", "max_repeats", "sampler", "seed")

    def depends_on(self, job: Job) -> object:
        return job.required.keeps_a_tenth

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, config, pairs = context.engine, context.config, context.pairs
        weighted, blocks = context[Weighted], context[Matches].blocks
        expectation = _expectation(engine, weighted, config.sampler)
        rng = random_stream(config.seed, "quotas")
        if config.sampler == "multinomial":
            sizes = sampling.draw_multinomial(weighted.masses, weighted.size, rng)
            quotas: Iterator[Quota | int] = iter(sizes.tolist())
        else:
            quotas = _quotas(engine, weighted, expectation, rng)
        task = _Task(work, pairs, weighted.weights, expectation, config.seed)
        writes = work.parts("arrow", REASONS)
        results = work.commit_each(
            engine, "sample", _draw, quotas, task, writes=writes, total=blocks.count
        )

        repeats: Counter[int] = Counter()
        for result in results:
            repeats.update(dict(result["repeats"]))
        copies = np.array([sum(n * count for n, count in each["repeats"]) for each in results], int)
        if copies.sum() != weighted.size:
            raise ArithmeticError(f"{copies.sum()} copies were drawn instead of {weighted.size}")
        strata = len(weighted.raking.expected) if weighted.raking else 1
        by_keyword, by_stratum = engine.sum("count", _counts, blocks.runs(), task, blocks, strata)
        reasons = np.sum([result["reasons"] for result in results], axis=0)
        context.put(
            Drawn(
                work,
                copies,
                by_keyword.astype(np.int64),
                by_stratum.astype(np.int64),
                pairs.known_reasons.by_label(reasons),
                dict(sorted(repeats.items())),
                expectation,
            )
        )
        context.put(pairs.after(work))


def _expectation(engine: Engine, weighted: Weighted, sampler: str) -> Expectation:
    """Find the rule under which the expected copies add up to the size."""
    size, cap, partitions = weighted.size, weighted.cap, range(len(weighted.masses))
    if sampler == "multinomial":
        return Expectation(size)
    if sampler == "top":

        def count_digits(prefix: int, shift: int) -> Any:
            return engine.sum("top", _digits, partitions, weighted.weights, prefix, shift)[0]

        return Expectation(size, 1, *sampling.top_threshold(size, count_digits))
    if weighted.raking:
        return Expectation(weighted.raking.scale, cap)
    goal, mass = np.array([float(size)]), weighted.masses.sum(keepdims=True)
    split = weighted.weights.split_at_cap(engine, partitions, cap)
    return Expectation(float(scales_to_reach(goal, mass, cap, split, goal / mass)[0]), cap)


def _digits(number: int, weights: StoredWeights, prefix: int, shift: int) -> tuple[Array]:
    return (sampling.next_digits(weights.read(number), prefix, shift),)


def _quotas(
    engine: Engine, weighted: Weighted, expectation: Expectation, rng: np.random.Generator
) -> Iterator[Quota]:
    """Yield each partition's share of the draw. Together they could be as large as the pool."""

    def by_partition() -> Iterator[tuple[Array, Vector]]:
        numbers, weights = range(len(weighted.masses)), weighted.weights
        return engine.stream("quotas", _expected, numbers, weights, expectation, total=len(numbers))

    if not (raking := weighted.raking):
        if math.isinf(expectation.cap):
            blocks = [expectation.of(mass) for mass in weighted.masses[:, None]]
        else:
            blocks = [amounts.sum(keepdims=True) for _, amounts in by_partition()]
        whole = Apportionment(np.cumsum(blocks)[-1:], np.array([weighted.size]), rng)
        return (whole.next_block(np.zeros(1, int), each) for each in blocks)
    # Added up just as the draw will add them, so that it knows where each stratum ends.
    expected = np.zeros(len(raking.expected))
    for strata, amounts in by_partition():
        expected[strata] += amounts
    copies = round_strata(expected, raking.strata.marginals, weighted.size, rng)
    apportionment = Apportionment(expected, copies, rng)
    return (apportionment.next_block(*each) for each in by_partition())


def _expected(
    number: int, weights: StoredWeights, expectation: Expectation
) -> tuple[Array, Vector]:
    w, strata = weights.read_with_strata(number)
    return sampling.expected_by_stratum(expectation.of(w), strata)


def _draw(number: int, quota: Quota | int, task: _Task) -> dict[str, Any]:
    w, strata = task.weights.read_with_strata(number)
    rng = random_stream(task.seed, "draw", number)
    if isinstance(quota, Quota):
        copies = sampling.draw_systematic(task.expectation.of(w), strata, quota, rng)
    else:
        copies = sampling.draw_multinomial(w, quota, rng)
    reasons = task.pairs.reasons(number)
    reasons[(reasons == Reason.NONE) & (w == 0)] = Reason.ZERO_WEIGHT
    reasons[(reasons == Reason.NONE) & (copies == 0)] = Reason.NOT_SAMPLED
    task.pairs.write_reasons(task.work, number, reasons)
    task.work.write(number, pa.table({"copies": copies}))
    repeats = np.column_stack(np.unique(copies[copies > 0], return_counts=True))
    return {"reasons": count_reasons(reasons), "repeats": repeats.tolist()}


def _counts(numbers: range, task: _Task, blocks: Blocks, strata: int) -> tuple[Array, Array]:
    """Count the samples drawn from some partitions, by keyword and by stratum."""
    copies = np.concatenate([read_copies(task.work, number) for number in numbers])
    stratum_of = np.concatenate([task.weights.read_with_strata(number)[1] for number in numbers])
    by_stratum = np.bincount(stratum_of, copies, strata)
    return blocks.read_run(numbers).transposed_times(copies), by_stratum
