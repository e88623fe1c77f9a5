"""From weights to whole copies. Blocks draw on their own, and the totals are still exact."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from equipoise.core.compiled import Array
from equipoise.pipeline.balancing.step import Vector, sums_by

_DIGIT_BITS = 16


@dataclass(frozen=True)
class Quota:
    """A block's share of each of its strata, in order, and where their systematic draws start."""

    copies: Array
    phases: Vector


class Apportionment:
    """One systematic draw per stratum, which runs on from block to block."""

    def __init__(self, expected: Vector, copies: Array, rng: np.random.Generator) -> None:
        """Each stratum's `copies` are the floor or the ceiling of what it expects."""
        self._expected, self._copies = expected, copies
        # Any phase that ends the draw on the stratum's copies is as likely as another.
        low, high = np.clip([copies - expected, copies - expected + 1], 0, 1)
        self._phases = low + (high - low) * rng.random(len(expected))
        self._passed, self._given = np.zeros(len(expected)), np.zeros_like(copies)

    def next_block(self, strata: Array, expected: Vector) -> Quota:
        phases = self._phases[strata] + self._passed[strata] - self._given[strata]
        self._passed[strata] += expected
        passed, copies = self._passed[strata], self._copies[strata]
        given = np.minimum(np.floor(self._phases[strata] + passed).astype(np.int64), copies)
        given = np.where(passed >= self._expected[strata] * (1 - 1e-12), copies, given)
        quota = Quota(given - self._given[strata], phases)
        self._given[strata] = given
        return quota


def split_at_cap(w: Vector, strata: Array, scales: Vector, cap: float) -> tuple[Vector, Vector]:
    """By stratum: how many pairs reach the cap, and the weight of the others."""
    capped = scales[strata] * w >= cap
    return sums_by(strata, capped, len(scales)), sums_by(strata, w * ~capped, len(scales))


def expected_by_stratum(expected: Vector, strata: Array) -> tuple[Array, Vector]:
    """The strata that a block can draw from, and what each expects of it."""
    totals = sums_by(strata, expected)
    return np.flatnonzero(totals), totals[totals > 0]


def draw_systematic(
    expected: Vector, strata: Array, quota: Quota, rng: np.random.Generator
) -> Array:
    """Each pair gets the floor or the ceiling of its expected copies, with the right mean."""
    copies = expected.astype(np.int64)
    present = sums_by(strata, expected) > 0
    if not present.any():
        return copies
    own = np.maximum(np.cumsum(present) - 1, 0)[strata]
    # In pool order, equal weights would pick every k-th pair: always an image's first caption.
    order = rng.permutation(np.flatnonzero(expected > copies))
    if len(quota.copies) > 1:
        order = order[np.argsort(own[order], kind="stable")]
    fractions, line = (expected - copies)[order], own[order]
    bounds = np.searchsorted(line, np.arange(len(quota.copies) + 1))
    passed = np.concatenate([[0.0], np.cumsum(fractions)])
    start = (quota.phases - passed[bounds[:-1]])[line]
    extra = (np.floor(start + passed[1:]) - np.floor(start + passed[:-1])).clip(max=1)
    drawn = np.bincount(own, copies, len(quota.copies)) + np.bincount(line, extra, len(bounds) - 1)
    # Rounding can leave a stratum a copy off its quota; the likeliest pair makes up for it.
    for stratum in np.flatnonzero(shorts := (quota.copies - drawn).astype(np.int64)):
        short, span = shorts[stratum], np.arange(bounds[stratum], bounds[stratum + 1])
        candidates = span[extra[span] == (short < 0)]
        if len(candidates) < abs(short):
            raise ArithmeticError(f"a block cannot meet its quota of {quota.copies[stratum]}")
        likeliest = np.argsort(-short * fractions[candidates], kind="stable")[: abs(short)]
        extra[candidates[likeliest]] = short > 0
    copies[order] += extra.astype(np.int64)
    return copies


def draw_multinomial(w: Vector, size: int, rng: np.random.Generator) -> Array:
    copies = np.zeros(len(w), np.int64)
    # NumPy gives what rounding leaves over to the last entry, whose weight must not be 0.
    if (eligible := np.flatnonzero(w)).size:
        copies[eligible] = rng.multinomial(size, w[eligible] / w.sum())
    return copies


def top_threshold(size: int, count_digits: Callable[[int, int], Array]) -> tuple[float, float]:
    """The `size`-th highest weight, and the chance of each pair that has exactly that weight.

    Positive floats sort as their bits do, so this is a radix selection. `count_digits` is
    `next_digits` over all blocks.
    """
    prefix = 0
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        counts = count_digits(prefix, shift)
        above = np.cumsum(counts[::-1])[::-1] - counts
        digit = int(np.argmax(above < size))
        prefix, size = prefix << _DIGIT_BITS | digit, size - int(above[digit])
    return float(np.int64(prefix).view(np.float64)), size / int(counts[digit])


def next_digits(w: Vector, prefix: int, shift: int) -> Array:
    """How often each digit comes next, among the weights whose bits start with `prefix`."""
    digits = w[w > 0].view(np.int64) >> shift
    digits = digits[digits >> _DIGIT_BITS == prefix] & ((1 << _DIGIT_BITS) - 1)
    return np.bincount(digits, minlength=1 << _DIGIT_BITS)
