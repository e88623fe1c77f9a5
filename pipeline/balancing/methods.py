"""The four ways to weight pairs, on a joint that is only ever seen one block at a time.

A method keeps keyword-length vectors only. Its weights are a rule, which gives any block's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVarTuple

import numpy as np

from equipoise.pipeline.balancing.block import Block
from equipoise.pipeline.balancing.step import Vector, scaling, total_variation
from equipoise.pipeline.balancing.target import Aim, Groups
from equipoise.pipeline.balancing.weights import (
    BalanceWeights,
    KeepChances,
    PooledWeights,
    Weights,
    rarest_or_all,
)

_Shared = TypeVarTuple("_Shared")


class Joint(Protocol):
    """A sparse matrix of pairs by keywords, which is seen one block of rows at a time."""

    def sum(
        self, label: str, step: Callable[[Block, *_Shared], tuple[Any, ...]], *shared: *_Shared
    ) -> tuple[Any, ...]:
        """Add up `step(block, *shared)` over all blocks, element by element."""


@dataclass(frozen=True)
class Census:
    """`c` and `m`: how many pairs match each keyword, and how many match any."""

    counts: Vector
    pairs: int

    @property
    def observed(self) -> Vector:
        """Each keyword's share of all matches."""
        return np.asarray(self.counts / max(self.counts.sum(), 1))


@dataclass(frozen=True)
class BalancingStep:
    """Total variation from the targets after a step; `curated_distance` is the output's own."""

    round: int
    fitted: str
    pair_distance: float
    keyword_distance: float
    curated_distance: float
    effective_size: float


@dataclass(frozen=True)
class Solution:
    """The weights that a balancing method found, with its thresholds and its steps."""

    weights: Weights
    # T, and that of each of the aim's groups.
    threshold: int | None
    thresholds: list[int]
    target: Vector
    # The joint's keyword marginal, for the methods that have a joint.
    balanced: Vector | None
    steps: list[BalancingStep]
    # What the method writes when no size is asked for.
    natural_size: float


def take_census(joint: Joint, rarest_by: Vector | None = None) -> Census:
    """Count the matches of each keyword, and the pairs that have any."""
    counts, pairs = joint.sum("count", _count, rarest_by)
    return Census(counts, int(pairs))


def solve(method: str, joint: Joint, census: Census, aim: Aim, rounds: int) -> Solution:
    """Find the weights of the pairs by the named method."""
    if method == "pooled":
        return _pooled(joint, census, aim, rounds)
    if method == "metaclip":
        return _metaclip(joint, census, aim)
    return _balance(joint, census, aim, rounds, census.counts if method == "single" else None)


def threshold_keeping(joint: Joint, census: Census, size: int, groups: Groups | None = None) -> int:
    """The smallest T at which MetaCLIP's rule keeps `size` pairs, or all of them."""
    low, high = 0, int(census.counts.max())
    while high - low > 1:
        # Counts span many powers of ten, so halve the ratio, not the difference.
        middle = min(max(round((max(low, 1) * high) ** 0.5), low + 1), high - 1)
        caps = Aim(threshold=middle, groups=groups).caps(census.counts)
        (kept,) = joint.sum("threshold", _total, KeepChances.at(caps, census.counts))
        low, high = (low, middle) if kept >= size else (middle, high)
    return high


def _balance(
    joint: Joint, census: Census, aim: Aim, rounds: int, rarest_by: Vector | None
) -> Solution:
    counts = census.counts if rarest_by is None else take_census(joint, rarest_by).counts
    target, m = aim.target(counts), census.pairs
    steps = [pool := _pool_step(census, target)]
    v = np.ones(len(target))
    (column_mass,) = joint.sum("balance", _first_x_step, v, m, rarest_by)
    for round in range(1, rounds + 1):
        after_x = v * column_mass
        # Pairs whose keywords all have target 0 cannot be given their share.
        unmet = abs(1 - float(after_x.sum())) / 2
        off_target = total_variation(after_x, target)
        steps.append(BalancingStep(round, "pairs", unmet, off_target, pool.curated_distance, m))
        v_before, v = v, scaling(target, column_mass)
        weights = BalanceWeights(v_before, v, m, rarest_by)
        balanced = v * column_mass
        column_mass, *outcome = joint.sum("balance", _next_x_step, weights)
        steps.append(_step(round, _Outcome(*outcome), target, balanced))
    return Solution(weights, *_thresholds(aim, counts), target, balanced, steps, m)


def _pooled(joint: Joint, census: Census, aim: Aim, rounds: int) -> Solution:
    target = aim.target(census.counts)
    steps, shares, weights = [_pool_step(census, target)], census.observed, PooledWeights(())
    for round in range(1, rounds + 1):
        ratios = scaling(target, shares)
        (total,) = joint.sum("balance", _total, PooledWeights((*weights.ratios, ratios)))
        weights = PooledWeights((*weights.ratios, ratios / total))
        outcome = _Outcome(*joint.sum("balance", _outcome_of, weights, census.pairs))
        shares = outcome.shares
        steps.append(_step(round, outcome, target))
    return Solution(weights, *_thresholds(aim, census.counts), target, None, steps, census.pairs)


def _metaclip(joint: Joint, census: Census, aim: Aim) -> Solution:
    target, caps = aim.target(census.counts), aim.caps(census.counts)
    (kept,) = joint.sum("balance", _total, KeepChances.at(caps, census.counts))
    weights = KeepChances.at(caps, census.counts, total=float(kept))
    outcome = _Outcome(*joint.sum("balance", _outcome_of, weights, census.pairs))
    steps = [_pool_step(census, target), _step(1, outcome, target)]
    return Solution(weights, *_thresholds(aim, census.counts), target, None, steps, float(kept))


def _thresholds(aim: Aim, counts: Vector) -> tuple[int | None, list[int]]:
    return aim.threshold_for(counts), aim.thresholds_for(counts)


@dataclass(frozen=True)
class _Outcome:
    """Sums over all pairs: `Σ w`, `Σ w²`, `Σ |w − 1/m|` and `Aᵀ w`."""

    total: float
    squares: float
    deviation: float
    matches: Vector

    @property
    def shares(self) -> Vector:
        return np.asarray(self.matches / self.matches.sum())


def _pool_step(census: Census, target: Vector) -> BalancingStep:
    distance = total_variation(census.observed, target)
    return BalancingStep(0, "nothing", 0.0, distance, distance, census.pairs)


def _step(
    round: int, outcome: _Outcome, target: Vector, balanced: Vector | None = None
) -> BalancingStep:
    curated = total_variation(outcome.shares, target)
    keywords = curated if balanced is None else total_variation(balanced, target)
    effective_size = float(outcome.total**2 / outcome.squares)
    return BalancingStep(
        round, "keywords", float(outcome.deviation) / 2, keywords, curated, effective_size
    )


def _count(block: Block, rarest_by: Vector | None) -> tuple[Vector, int]:
    block = rarest_or_all(block, rarest_by)
    return block.counts(), int(np.count_nonzero(block.lengths))


def _total(block: Block, weights: Weights) -> tuple[float]:
    return (float(weights.of(block).sum()),)


def _first_x_step(block: Block, v: Vector, m: int, rarest_by: Vector | None) -> tuple[Vector]:
    joint = rarest_or_all(block, rarest_by)
    return (joint.transposed_times(scaling(1 / m, joint.times(v))),)


def _next_x_step(block: Block, weights: BalanceWeights) -> tuple[Any, ...]:
    """One pass both judges the last Y step and takes the X step after it."""
    joint = rarest_or_all(block, weights.rarest_by)
    row_mass = joint.times(weights.v)
    w = scaling(1 / weights.pairs, joint.times(weights.v_before)) * row_mass
    u = scaling(1 / weights.pairs, row_mass)
    return joint.transposed_times(u), *_outcome(block, w, weights.pairs)


def _outcome_of(block: Block, weights: Weights, m: int) -> tuple[Any, ...]:
    return _outcome(block, weights.of(block), m)


def _outcome(block: Block, w: Vector, m: int) -> tuple[Any, ...]:
    # Not a dot product: BLAS rounds differently by processor and thread count.
    squares = np.square(w).sum()
    deviation = np.abs(w - (block.lengths > 0) / m).sum()
    return w.sum(), squares, deviation, block.transposed_times(w)
