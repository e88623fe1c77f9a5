"""The balancing step, which curation and the estimator share.

A balanced joint is `diag(u) · A · diag(v)`. An X step is `u = scaling(px, A @ v)` and a Y step
is `v = scaling(py, A.T @ u)`, whether A is dense, sparse or a sum over stored blocks.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


def scaling(target: Vector | float, mass: Vector) -> Vector:
    """The factors that turn `mass` into `target`. No factor helps where there is no mass: 0."""
    factors: Vector = np.divide(target, mass, out=np.zeros(mass.shape), where=mass > 0)
    return factors


def sums_by(groups: NDArray[Any], values: NDArray[Any], count: int = 0) -> Vector:
    """The sum of the values in each of at least `count` groups."""
    return np.asarray(np.bincount(groups, values, count), np.float64)


def total_variation(p: Vector, q: Vector) -> float:
    """`½ Σ |p − q|`: the share of mass that must move to turn one distribution into the other."""
    return float(np.abs(p - q).sum() / 2)
