"""From weights to whole copies. Blocks draw on their own, and the total is still exact."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from equipoise.core.compiled import Array
from equipoise.pipeline.balancing.step import Vector


@dataclass(frozen=True)
class Quota:
    """A block's share of the output. A pair expects `min(cap, scale · w)` copies."""

    copies: int
    scale: float
    cap: float = math.inf
    phase: float = 0.0


def split_at_cap(w: Vector, scale: float, cap: float) -> tuple[int, float]:
    """How many pairs reach the cap, and the weight of the others."""
    capped = scale * w >= cap
    return int(capped.sum()), float(w[~capped].sum())


def systematic_quotas(
    size: int,
    cap: float,
    masses: Vector,
    split_blocks: Callable[[float], list[tuple[int, float]]],
    rng: np.random.Generator,
) -> list[Quota]:
    """`split_blocks(scale)` is `split_at_cap` on every block. The cap must allow `size`."""
    capped, scale = np.zeros(len(masses)), size / float(masses.sum())
    expected = scale * masses
    # What capped pairs cannot take goes to the rest, which may cap more. This is Newton's method
    # on a concave, piecewise linear sum, so it ends exactly, once no further pair is capped.
    while math.isfinite(cap):
        before = capped.sum()
        capped, masses = np.array(split_blocks(scale)).T
        expected = cap * capped + scale * masses
        if capped.sum() <= before or not masses.any():
            break
        scale = max(scale, (size - cap * capped.sum()) / masses.sum())
    marks = np.concatenate([[0.0], np.cumsum(expected)]) * (size / expected.sum()) + rng.random()
    whole = np.floor(marks).astype(np.int64)
    whole[-1] = size
    return [
        Quota(int(copies), scale, cap, float(phase))
        for copies, phase in zip(np.diff(whole), (marks - whole)[:-1], strict=True)
    ]


def draw_systematic(w: Vector, quota: Quota, rng: np.random.Generator) -> Array:
    """Each pair gets the floor or the ceiling of its expected copies, with the right mean."""
    expected = np.minimum(quota.scale * w, quota.cap)
    copies = expected.astype(np.int64)
    # In pool order, equal weights would pick every k-th pair: always an image's first caption.
    order = rng.permutation(np.flatnonzero(expected > copies))
    fractions = (expected - copies)[order]
    extra = np.diff(np.floor(quota.phase + np.cumsum(fractions)), prepend=0.0).clip(max=1)
    # Rounding can leave the block a copy off its quota; the likeliest pair makes up for it.
    while short := quota.copies - int(copies.sum()) - int(extra.sum()):
        if not (candidates := np.flatnonzero(extra == (short < 0))).size:
            raise ArithmeticError(f"a block cannot meet its quota of {quota.copies} copies")
        extra[candidates[np.argmax(np.sign(short) * fractions[candidates])]] = short > 0
    copies[order] += extra.astype(np.int64)
    return copies


def multinomial_quotas(size: int, masses: Vector, rng: np.random.Generator) -> list[Quota]:
    return [Quota(int(each), size) for each in draw_multinomial(masses, Quota(size, size), rng)]


def draw_multinomial(w: Vector, quota: Quota, rng: np.random.Generator) -> Array:
    copies = np.zeros(len(w), np.int64)
    # NumPy gives what rounding leaves over to the last entry, whose weight must not be 0.
    if (eligible := np.flatnonzero(w)).size:
        copies[eligible] = rng.multinomial(quota.copies, w[eligible] / w.sum())
    return copies
