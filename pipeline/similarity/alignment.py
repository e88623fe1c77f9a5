"""Lines up pairs of thumbnails, of which either may have been cropped a little at any edge.

A pair's *cuts* are four shares of a side: at the top, the bottom, the left and the right. A
positive one is taken from the first thumbnail, and a negative one from the second. They are found
by the method of Lucas and Kanade, on blurred cells first.
"""

from functools import cache

import numpy as np

from equipoise.core.compiled import Array
from equipoise.pipeline.similarity.thumbnails import FINE_SIDE, SIDE

_MOST_CUT = 0.12
# For each step, the width of its blur in fine cells.
_BLURS = (2.0, 1.4, 0.8, 0.8)
_PHASES = 32
# Keeps a cut at 0 where the picture says nothing about it.
_DAMPING = np.diag(np.array([1e3, 1e3, 1e3, 1e3, 1, 1e-3], np.float32))


def find_cuts(one: Array, other: Array) -> Array:
    """Find the cuts, by pair, axis and end, that make squares of brightness agree best."""
    cuts = np.zeros((len(one), 2, 2), np.float32)
    along = (np.arange(SIDE, dtype=np.float32) + 0.5) / SIDE
    for blur in _BLURS:
        smooth = blurring(blur, FINE_SIDE)
        a, b = (
            smooth @ cut(each, sign * cuts) @ smooth.T for each, sign in ((one, 1), (other, -1))
        )
        down, across = np.gradient((a + b) * (SIDE / 2), axis=(1, 2))
        # How the difference answers to each cut, to a gain and to an offset.
        effects = np.stack(
            [
                *(down * (1 - along[:, None]), down * -along[:, None]),
                *(across * (1 - along), across * -along),
                *((a + b) / 2 - 128, np.ones_like(a)),
            ],
            axis=1,
        ).reshape(len(a), 6, -1)
        step = _solve(effects, (b - a).reshape(len(a), -1, 1))
        cuts = (cuts + step[:, :4].reshape(-1, 2, 2)).clip(-_MOST_CUT, _MOST_CUT)
    return cuts


def cut(squares: Array, cuts: Array) -> Array:
    """Take the positive cuts from squares, and stretch what is left to the same size."""
    side, kept = squares.shape[-1], np.maximum(cuts, 0)
    start, length = kept[..., :1], 1 - kept.sum(-1, keepdims=True)
    places = start * side + length * (np.arange(side, dtype=np.float32) + 0.5)
    weights = _interpolation(side)[np.rint(places * _PHASES).astype(np.intp)]
    weights = weights.reshape(len(cuts), 2, *[1] * (squares.ndim - 3), side, side)
    return np.asarray(weights[:, 0] @ squares @ weights[:, 1].mT)


@cache
def blurring(width: float, side: int) -> Array:
    """Return the Gaussian weights of a line of `side` cells in each of `SIDE` coarse ones."""
    away = (np.arange(SIDE)[:, None] + 0.5) * side / SIDE - (np.arange(side) + 0.5)
    weights = np.exp(-0.5 * (away / width) ** 2)
    # Tails that are too small for float32's usual range would slow every product.
    weights[weights < 1e-6] = 0
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


def _solve(effects: Array, difference: Array) -> Array:
    """Least squares that heed far-off cells less each time, since those may be under a mark."""
    weighted = effects
    for _ in range(3):
        normal = weighted @ effects.mT + _DAMPING
        step = np.linalg.solve(normal, weighted @ difference)
        weighted = effects / (1 + (difference - effects.mT @ step).mT ** 2 / 16)
    return np.asarray(step)


@cache
def _interpolation(side: int) -> Array:
    """Lanczos's weights of a line's cells, for each place that lies a phase from the last."""
    away = np.arange(side * _PHASES + 1)[:, None] / _PHASES - (np.arange(side) + 0.5)
    weights = np.sinc(away) * np.sinc(away / 3) * (abs(away) < 3)
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)
