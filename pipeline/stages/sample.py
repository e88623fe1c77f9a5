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
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline.balancing import sampling
from equipoise.pipeline.balancing.marginals import scales_to_reach
from equipoise.pipeline.balancing.rounding import round_strata
from equipoise.pipeline.balancing.sampling import Apportionment, Quota
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.reasons import Reason, by_label, count_reasons
from equipoise.pipeline.stages.balance import read_strata, read_weights
from equipoise.pipeline.stages.joint import Blocks
from equipoise.pipeline.stages.weigh import Weighted, split_pool


@dataclass(frozen=True)
class Expectation:
    """A pair expects `min(cap, scale · weight)` copies, or with a threshold, one if above it."""

    scale: float
    cap: float = math.inf
    threshold: float | None = None
    # The chance of a pair whose weight is the threshold.
    tie: float = 0.0

    def of(self, w: Vector) -> Vector:
        if self.threshold is None:
            return np.minimum(self.scale * w, self.cap)
        return np.asarray((w > self.threshold) + self.tie * (w == self.threshold))


@dataclass(frozen=True)
class Drawn:
    stage: WorkFolder
    # By partition, by keyword and by stratum.
    copies: Array
    curated_counts: Array
    stratum_counts: Array
    dropped: dict[str, int]
    # How many pairs have each number of copies above zero.
    repeats: dict[int, int]
    expectation: Expectation


def read_draw(stage: WorkFolder, number: int) -> tuple[Array, Array]:
    """Each pair's copies, and its final reason."""
    table = arrow.read_table(stage.part(number, "arrow"))
    return table["copies"].to_numpy(), table["reason"].to_numpy()


def draw_copies(
    engine: Engine, stage: WorkFolder, blocks: Blocks, weighted: Weighted, config: CurateConfig
) -> Drawn:
    expectation = _expectation(engine, weighted, config.sampler)
    rng = random_stream(config.seed, "quotas")
    if config.sampler == "multinomial":
        sizes = sampling.draw_multinomial(weighted.masses, weighted.size, rng)
        quotas: Iterator[Quota | int] = iter(sizes.tolist())
    else:
        quotas = _quotas(engine, weighted, expectation, rng)
    results = stage.commit_each(
        engine,
        "sample",
        _draw,
        quotas,
        *(stage, blocks, weighted.stage, expectation, config.seed),
        writes=lambda number: [stage.part(number, "arrow")],
        total=blocks.count,
    )
    repeats: Counter[int] = Counter()
    for result in results:
        repeats.update(dict(result["repeats"]))
    copies = np.array([sum(n * pairs for n, pairs in each["repeats"]) for each in results], int)
    if copies.sum() != weighted.size:
        raise ArithmeticError(f"{copies.sum()} copies were drawn instead of {weighted.size}")
    strata = len(weighted.raking.expected) if weighted.raking else 1
    counts = engine.sum("count", _counts, blocks.runs(), stage, blocks, weighted.stage, strata)
    return Drawn(
        stage,
        copies,
        counts[0].astype(np.int64),
        counts[1].astype(np.int64),
        by_label(np.sum([result["reasons"] for result in results], axis=0)),
        dict(sorted(repeats.items())),
        expectation,
    )


def _expectation(engine: Engine, weighted: Weighted, sampler: str) -> Expectation:
    size, cap, partitions = weighted.size, weighted.cap, range(len(weighted.masses))
    if sampler == "multinomial":
        return Expectation(size)
    if sampler == "top":

        def count_digits(prefix: int, shift: int) -> Any:
            return engine.sum("top", _digits, partitions, weighted.stage, prefix, shift)[0]

        return Expectation(size, 1, *sampling.top_threshold(size, count_digits))
    if weighted.raking:
        return Expectation(weighted.raking.scale, cap)
    goal, mass = np.array([float(size)]), weighted.masses.sum(keepdims=True)
    split = split_pool(engine, weighted.stage, partitions, cap)
    return Expectation(float(scales_to_reach(goal, mass, cap, split, goal / mass)[0]), cap)


def _digits(number: int, weights: WorkFolder, prefix: int, shift: int) -> tuple[Array]:
    return (sampling.next_digits(read_weights(weights, number), prefix, shift),)


def _quotas(
    engine: Engine, weighted: Weighted, expectation: Expectation, rng: np.random.Generator
) -> Iterator[Quota]:
    """One at a time, since a partition can have as many strata as pairs."""

    def by_partition() -> Iterator[tuple[Array, Vector]]:
        numbers, shared = range(len(weighted.masses)), (weighted.stage, expectation)
        return engine.stream("quotas", _expected, numbers, *shared, total=len(numbers))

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


def _expected(number: int, weights: WorkFolder, expectation: Expectation) -> tuple[Array, Vector]:
    expected = expectation.of(read_weights(weights, number))
    return sampling.expected_by_stratum(expected, read_strata(weights, number))


def _draw(
    number: int,
    quota: Quota | int,
    stage: WorkFolder,
    blocks: Blocks,
    weights: WorkFolder,
    expectation: Expectation,
    seed: int,
) -> dict[str, Any]:
    table, rng = (
        arrow.read_table(weights.part(number, "arrow")),
        random_stream(seed, "draw", number),
    )
    w = table["weight"].to_numpy()
    if isinstance(quota, Quota):
        strata = read_strata(weights, number)
        copies = sampling.draw_systematic(expectation.of(w), strata, quota, rng)
    else:
        copies = sampling.draw_multinomial(w, quota, rng)
    has_own = "reason" in table.column_names
    reasons = (table["reason"].to_numpy() if has_own else blocks.reasons(number)).copy()
    reasons[(reasons == Reason.NONE) & (w == 0)] = Reason.ZERO_WEIGHT
    reasons[(reasons == Reason.NONE) & (copies == 0)] = Reason.NOT_SAMPLED
    arrow.write_table(stage.part(number, "arrow"), pa.table({"copies": copies, "reason": reasons}))
    repeats = np.column_stack(np.unique(copies[copies > 0], return_counts=True))
    return {"reasons": count_reasons(reasons), "repeats": repeats.tolist()}


def _counts(
    numbers: range, stage: WorkFolder, blocks: Blocks, weights: WorkFolder, strata: int
) -> tuple[Array, Array]:
    copies = np.concatenate([read_draw(stage, number)[0] for number in numbers])
    stratum_of = np.concatenate([read_strata(weights, number) for number in numbers])
    by_stratum = np.bincount(stratum_of, copies, strata)
    return blocks.read_run(numbers).transposed_times(copies), by_stratum
