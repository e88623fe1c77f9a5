"""The soft cap on repeats: a pair's copies grow with the logarithm of its weight.

FLYT (Shechter and Carmon 2025) samples by score, and lowers a pair's score by α each time that it
is drawn. In the limit, a pair of weight w is then drawn `log(1 + λ · w) / α` times, where λ sets
the total. Light pairs are drawn in proportion to their weights, and each further copy of a heavy
pair takes a weight that is `exp(α)` times as large.
"""

import numpy as np

from equipoise.pipeline.balancing.marginals import Histogram
from equipoise.pipeline.balancing.step import Vector, sums_by

# No weight's logarithm is further from 0 than this.
_LOG_RANGE = 800.0
_BISECTIONS = 50


def soft_capped(w: Vector, log_scales: Vector, strength: float) -> Vector:
    """Compute `log(1 + λ · w) / α`, given log λ for each weight and the strength α."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.logaddexp(0, log_scales + np.log(w)) / strength)


def log_scales_to_reach(goals: Vector, histogram: Histogram, strength: float) -> Vector:
    """Find, for each stratum, the log λ at which its pairs' copies add up to its goal."""
    stratum, pairs, mass = histogram.filled_bins()
    weights = mass / pairs
    # If all weights were 1, log λ would be at most this.
    even = strength * goals / np.maximum(histogram.pairs.sum(1), 1)
    low, high = np.full(len(goals), -_LOG_RANGE), even + _LOG_RANGE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        copies = pairs * soft_capped(weights, middle[stratum], strength)
        is_short = sums_by(stratum, copies, len(goals)) < goals
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray(high)
