"""Whole numbers of copies for the strata, such that the marginals survive the rounding."""

from collections.abc import Sequence

import numpy as np

from equipoise.core.compiled import Array, inner, kernel, offsets_of
from equipoise.pipeline.balancing.marginals import Marginal
from equipoise.pipeline.balancing.step import Vector

# Raking leaves errors far below this, and they must not cost or gain a copy.
_NEAR_WHOLE = 1e-6
_SWAPS_PER_STRATUM, _FEWEST_SWAPS, _MOST_SWAPS = 2000, 1_000_000, 200_000_000


def round_strata(
    expected: Vector, marginals: Sequence[Marginal], size: int, rng: np.random.Generator
) -> Array:
    """Each stratum's floor or ceiling, adding up to `size`.

    A systematic draw in the order of the first column meets that one to within a copy. Pairs of
    strata then trade places, at the odds of their fractions, wherever no marginal gets worse.
    """
    copies = np.floor(expected + _NEAR_WHOLE).astype(np.int64)
    order = np.lexsort([rng.random(len(expected)), *(each.value_of for each in marginals[::-1])])
    order = order[(expected - copies)[order] > _NEAR_WHOLE]
    if not len(order):
        return copies
    fractions, lacking = (expected - copies)[order], size - int(copies.sum())
    marks = np.floor(np.cumsum(fractions) * (lacking / fractions.sum()) + rng.random())
    marks[-1] = lacking
    extra = np.diff(marks, prepend=0).astype(np.int64)
    if len(marginals) > 1:
        # The values of all columns are numbered in one run, and each lists its strata.
        firsts = offsets_of(np.array([len(each.target) for each in marginals]))
        values = np.stack([each.value_of[order] for each in marginals]) + firsts[:-1, None]
        errors = np.bincount(values.ravel(), np.tile(extra - fractions, len(values)), firsts[-1])
        members = np.argsort(values.ravel(), kind="stable") % len(order)
        bounds = offsets_of(np.bincount(values.ravel(), minlength=firsts[-1]))
        swaps = min(max(_SWAPS_PER_STRATUM * len(order), _FEWEST_SWAPS), _MOST_SWAPS)
        _swap(extra, fractions / (1 - fractions), values, members, bounds, errors, swaps, rng)
    copies[order] += extra
    return copies


@kernel
def _swap(
    extra: Array,
    odds: Array,
    values: Array,
    members: Array,
    bounds: Array,
    errors: Array,
    swaps: int,
    rng: np.random.Generator,
) -> None:
    raised, missed = np.flatnonzero(extra), sum([_cost(error) for error in errors])
    for _ in range(swaps if len(raised) else 0):
        if not missed:
            return
        place = int(rng.random() * len(raised))
        # A partner that shares a value leaves that column as it is.
        giver = raised[place]
        shared = values[int(rng.random() * len(values)), giver]
        taker = members[bounds[shared] + int(rng.random() * (bounds[shared + 1] - bounds[shared]))]
        if extra[taker] or rng.random() * odds[giver] > odds[taker]:
            continue
        change = 0.0
        for column in range(len(values)):
            lost, gained = values[column, giver], values[column, taker]
            if lost != gained:
                change += _cost(errors[lost] - 1) - _cost(errors[lost])
                change += _cost(errors[gained] + 1) - _cost(errors[gained])
        if change > 0:
            continue
        for column in range(len(values)):
            for value, step in ((values[column, giver], -1), (values[column, taker], 1)):
                missed += _cost(errors[value] + step) - _cost(errors[value])
                errors[value] += step
        extra[giver], extra[taker], raised[place] = 0, 1, taker


@inner
def _cost(error: float) -> int:
    """Whole copies off, squared: a miss can then wander freely until it meets its opposite."""
    return int(abs(error) + _NEAR_WHOLE) ** 2
