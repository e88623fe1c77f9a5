"""The keyword marginal that curation aims at."""

from dataclasses import dataclass

import numpy as np

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.pipeline.balancing.step import Vector, total_variation


@dataclass(frozen=True)
class Groups:
    """Runs of keywords that each have a threshold of their own: the lists of the languages."""

    bounds: Array
    largest: int

    def split(self, values: Array) -> list[Array]:
        return np.split(values, self.bounds[1:-1])

    def distances(self, counts: Array, target: Vector) -> list[float | None]:
        """Within each group; None where it has no matches."""
        return [
            total_variation(own / own.sum(), aim / aim.sum()) if own.any() else None
            for own, aim in zip(self.split(counts), self.split(target), strict=True)
        ]


@dataclass(frozen=True)
class Aim:
    """One way to set the target: a cap, a tail share, or a weight for each keyword."""

    threshold: int | None = None
    tail_share: float | None = None
    weights: Vector | None = None
    groups: Groups | None = None

    def threshold_for(self, counts: Vector) -> int | None:
        """With groups, that of the largest."""
        if self.tail_share is None:
            return self.threshold
        own = self.groups.split(counts)[self.groups.largest] if self.groups else counts
        return tail_threshold(own, self.tail_share)

    def thresholds_for(self, counts: Vector) -> list[int]:
        """Of each group, from one tail share: the one given, or that of the largest group."""
        if not self.groups:
            return []
        parts, share = self.groups.split(counts), self.tail_share
        if share is None:
            largest = parts[self.groups.largest]
            share = largest[largest <= (self.threshold or 0)].sum() / largest.sum()
        thresholds = [tail_threshold(own, share) if own.any() else 1 for own in parts]
        thresholds[self.groups.largest] = self.threshold_for(counts) or 0
        return thresholds

    def caps(self, counts: Vector) -> int | Array:
        """The threshold of each keyword."""
        if not self.groups:
            return self.threshold_for(counts) or 0
        return np.repeat(self.thresholds_for(counts), np.diff(self.groups.bounds))

    def target(self, counts: Vector) -> Vector:
        """`P_Y ∝ min(c, T)`, or the given weights of the keywords that occur at all."""
        if self.weights is None:
            mass = np.minimum(counts, self.caps(counts))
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
