"""A measure as a list of weighted points, and the paper's operators on functions of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr

from equipoise.pipeline.balancing.checks import Codes, Table
from equipoise.pipeline.balancing.step import Vector, scaling

X, Y = 0, 1


@dataclass(frozen=True, eq=False)
class Cells:
    """The points `(codes[X][i], codes[Y][i])`, with a `mass[i]` that sums to 1.

    They are the non-zero cells of a joint, or samples, which may repeat. A function is a vector
    with one value per point.
    """

    codes: tuple[Codes, Codes]
    mass: Vector
    shape: tuple[int, int]

    @classmethod
    def of(cls, joint: Table) -> "Cells":
        rows, columns, mass = sparse.find(joint)
        return cls((rows, columns), mass, joint.shape)

    @cached_property
    def marginals(self) -> tuple[Vector, Vector]:
        return self._sums(X, self.mass), self._sums(Y, self.mass)

    def table(self) -> Table:
        """The joint, dense only where that costs little memory."""
        rows, columns = self.shape
        if rows * columns > max(4 * len(self.mass), 4096):
            return sparse.csr_array((self.mass, self.codes), shape=self.shape)
        flat = self.codes[X] * np.intp(columns) + self.codes[Y]
        return np.bincount(flat, self.mass, rows * columns).reshape(self.shape)

    def components(self) -> Codes:
        """For each point, the number of its group. Groups share no row and no column."""
        nodes = sum(self.shape)
        edges = (self.codes[X], self.codes[Y] + self.shape[X])
        graph = sparse.csr_array((np.ones(len(self.mass)), edges), shape=(nodes, nodes))
        labels = connected_components(graph, directed=False)[1][self.codes[X]]
        return np.unique(labels, return_inverse=True)[1]

    def variance(self, h: Vector) -> float:
        return float(self.mass @ (h - self.mass @ h) ** 2)

    def conditional_mean(self, axis: int, h: Vector) -> Vector:
        """`E[h | X]` or `E[h | Y]`."""
        means = self._sums(axis, self.mass * h)
        np.divide(means, self.marginals[axis], out=means, where=self.marginals[axis] > 0)
        return means[self.codes[axis]]

    def residual(self, h: Vector, k: int | None) -> Vector:
        """`C_1 … C_k (h − E h)`, where C removes the mean given X at odd steps, and Y at even."""
        h = h - self.mass @ h
        if k is None:
            return self._without_additive_part(h)
        rounding_error = 1e-30 * (self.mass @ h**2)
        for step in range(k, 0, -1):
            mean = self.conditional_mean(X if step % 2 else Y, h)
            h -= mean
            if step < k and self.mass @ mean**2 <= rounding_error:
                break  # Neither operator moves h any more, however large k is.
        return h

    def _without_additive_part(self, h: Vector) -> Vector:
        """The limit of the alternation: h less its best fit by `f(x) + g(y)`."""
        root, points = np.sqrt(self.mass), np.arange(len(h))
        indicators = [
            sparse.csr_array(
                (root * scaling(1.0, np.sqrt(marginal))[codes], (points, codes)),
                shape=(len(h), len(marginal)),
            )
            for codes, marginal in zip(self.codes, self.marginals, strict=True)
        ]
        design = sparse.hstack(indicators, format="csr")
        limits = {"atol": 1e-14, "btol": 1e-14, "conlim": 0, "maxiter": 20 * sum(self.shape)}
        fit = design @ lsmr(design, root * h, **limits)[0]
        residual: Vector = h - fit * scaling(1.0, root)
        return residual

    def _sums(self, axis: int, weights: Vector) -> Vector:
        return np.bincount(self.codes[axis], weights, self.shape[axis]).astype(np.float64)
