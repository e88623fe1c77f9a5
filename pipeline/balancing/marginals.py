"""Raking to any number of marginals, when no pair may have more than `cap` copies.

Pairs with the same value in every column form a *stratum*. Raking gives each stratum the product
of one factor per column, and a pair then expects `min(cap, factor · weight)` copies.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from equipoise.core.compiled import Array
from equipoise.pipeline.balancing.step import Vector, scaling, sums_by

# At given scales: how many pairs of each group reach the cap, and the weight of the others.
Split = Callable[[Vector], tuple[Vector, Vector]]

_TOLERANCE = 1e-10
# Tiny weights can hold up a feasible problem for long, so standing still proves nothing. The
# rounds are bounded by their work instead.
_WORK, _FEWEST_ROUNDS, _MOST_ROUNDS = 300_000_000, 100, 3000
# Targets that cannot be met drive the factors apart without bound.
_FACTORS = (1e-150, 1e150)
_NEWTON_STEPS = 1000


@dataclass(frozen=True)
class Marginal:
    """Each stratum's value in one column, and the share that each value is to have."""

    value_of: Array
    target: Vector

    def totals(self, by_stratum: Vector) -> Vector:
        return sums_by(self.value_of, by_stratum, len(self.target))


@dataclass(frozen=True)
class Histogram:
    """`pairs[s, b]` pairs of stratum s have about the same weight, and together `mass[s, b]`."""

    pairs: Vector
    mass: Vector

    def filled_bins(self) -> tuple[Array, Vector, Vector]:
        """Return the stratum, the pairs and the mass of each bin that is not empty."""
        stratum, _ = filled = np.nonzero(self.pairs)
        return stratum, self.pairs[filled], self.mass[filled]

    def merged(self) -> "Histogram":
        """Merge each stratum's bins into one."""
        return Histogram(self.pairs.sum(1, keepdims=True), self.mass.sum(1, keepdims=True))


@dataclass(frozen=True)
class Raked:
    """By stratum. The expected copies add up to the size, whether or not it converged."""

    factors: Vector
    expected: Vector
    rounds: int
    converged: bool


def rake(histogram: Histogram, marginals: Sequence[Marginal], size: int, cap: float) -> Raked:
    """Fit each marginal in turn, until all hold. Where they conflict, the last one wins."""
    (stratum, pairs, mass), strata = histogram.filled_bins(), len(histogram.pairs)
    weight, factors = mass / pairs, np.ones(strata)

    def split(scales: Vector) -> tuple[Vector, Vector]:
        capped = scales[stratum] * weight >= cap
        return sums_by(stratum, pairs * capped, strata), sums_by(stratum, mass * ~capped, strata)

    def fit(marginal: Marginal, goal: Vector) -> Vector:
        def split_values(scales: Vector) -> tuple[Vector, Vector]:
            capped, free = split(factors * scales[marginal.value_of])
            return marginal.totals(capped), marginal.totals(factors * free)

        masses = marginal.totals(factors * histogram.mass.sum(1))
        scales = scales_to_reach(goal, masses, cap, split_values, np.ones(len(goal)))
        return np.asarray(np.clip(factors * scales[marginal.value_of], *_FACTORS))

    room = min(cap, size) * histogram.pairs.sum(1)
    goals = [within_room(size, each.target, each.totals(room)) for each in marginals]
    limit = min(max(_WORK // (len(pairs) * len(marginals)), _FEWEST_ROUNDS), _MOST_ROUNDS)
    rounds, error = 0, math.inf
    while rounds < limit and error > _TOLERANCE * size:
        for marginal, goal in zip(marginals, goals, strict=True):
            factors = fit(marginal, goal)
        expected = sums_by(stratum, pairs * np.minimum(cap, factors[stratum] * weight), strata)
        gaps = (each.totals(expected) - goal for each, goal in zip(marginals, goals, strict=True))
        rounds, error = rounds + 1, max(np.abs(gap).max() for gap in gaps)
    return Raked(factors, expected, rounds, bool(error <= _TOLERANCE * size))


def within_room(size: int, target: Vector, room: Vector) -> Vector:
    """`size · target`, with what some values have no room for spread over the others."""
    full = room == 0
    while True:
        free = target * ~full
        goal = np.where(full, room, free * (size - room[full].sum()) / (free.sum() or 1))
        if not (over := goal > room).any():
            return goal
        full |= over


def scales_to_reach(
    goals: Vector, masses: Vector, cap: float, split: Split, start: Vector
) -> Vector:
    """For each group, the scale at which `Σ min(cap, scale · w)` is its goal.

    This is Newton's method on a concave, piecewise linear sum. After one step it comes from
    below, and it ends exactly, once no further pair is capped.
    """
    least = scaling(goals, masses)
    if math.isinf(cap):
        return least
    scales, before = start, None
    for step in range(_NEWTON_STEPS):
        capped, free = split(scales)
        if before is not None and np.array_equal(capped, before):
            break
        is_full = (free == 0) & (cap * capped <= goals * (1 + 1e-12))
        following = np.where(is_full, scales, scaling(goals - cap * capped, free))
        scales, before = np.maximum(following, scales if step else least), capped
    return scales
