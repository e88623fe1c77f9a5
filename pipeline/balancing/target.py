"""The keyword marginal that curation aims at."""

from dataclasses import dataclass

import numpy as np

from equipoise.core.errors import InputError
from equipoise.pipeline.balancing.step import Vector


@dataclass(frozen=True)
class Aim:
    """One way to set the target: a cap, a tail share, or a weight for each keyword."""

    threshold: int | None = None
    tail_share: float | None = None
    weights: Vector | None = None

    def threshold_for(self, counts: Vector) -> int | None:
        if self.tail_share is None:
            return self.threshold
        return tail_threshold(counts, self.tail_share)

    def target(self, counts: Vector) -> Vector:
        """`P_Y ∝ min(c, T)`, or the given weights of the keywords that occur at all."""
        if self.weights is None:
            mass = np.minimum(counts, self.threshold_for(counts) or 0)
        else:
            mass = np.where(counts > 0, self.weights / self.weights.max(), 0.0)
        if not mass.any():
            raise InputError("No caption has any keyword that --target gives a weight to.")
        return np.asarray(mass / mass.sum())


def tail_threshold(counts: Vector, share: float) -> int:
    """The smallest T at which the keywords with count ≤ T hold `share` of all matches."""
    ascending = np.sort(counts[counts > 0])
    held = np.cumsum(ascending)
    return int(ascending[np.searchsorted(held / held[-1], share)])
