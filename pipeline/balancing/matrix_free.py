"""Leading singular values of a joint that can only be streamed, in a bounded number of passes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from equipoise.pipeline.balancing.step import Vector

Columns: TypeAlias = NDArray[np.float64]
Operator: TypeAlias = Callable[[Columns], Columns]

# Iterating a few more vectors than are wanted speeds up the last wanted one.
_SPARE_VECTORS = 3


@dataclass(frozen=True, eq=False)
class Leading:
    """`values` fall from s_1 = 1. Converged or not, none exceeds the true value of its rank."""

    values: Vector
    passes: int
    converged: bool


def leading_singular_values(
    py: Vector, gram: Operator, count: int = 6, *, max_passes: int = 30, tolerance: float = 2e-3
) -> Leading:
    """The first `count` singular values of P, from `gram(V) = Pᵀ diag(1/px) P V`.

    `gram` is called at most `max_passes` times, with at most `count + 2` columns. Converged means
    that each s² lies within `tolerance` of a true one. A joint in c pieces has c values of 1.
    """
    support = np.flatnonzero(py > 0)
    root = np.sqrt(py[support])[:, None]
    constant = root / np.linalg.norm(root)

    def normalised_gram(vectors: Columns) -> Columns:
        padded = np.zeros((len(py), vectors.shape[1]))
        padded[support] = vectors / root
        images: Columns = gram(padded)[support] / root
        return images

    squares, _, passes, converged = top_eigenpairs(
        normalised_gram,
        lambda vectors: vectors - constant @ (constant.T @ vectors),
        (len(support), min(count, len(support)) - 1),
        max_passes,
        tolerance,
    )
    return Leading(np.sqrt(np.append(1.0, squares.clip(0, 1))), passes, converged)


def top_eigenpairs(
    operator: Operator, deflate: Operator, shape: tuple[int, int], max_passes: int, tolerance: float
) -> tuple[Vector, Columns, int, bool]:
    """Eigenvalues, eigenvectors of the given `shape`, the passes made, and whether they sufficed.

    `operator` is symmetric with norm at most 1, and `deflate` projects out known eigenvectors.
    This is LOBPCG (Knyazev 2001) on an orthonormal basis. SciPy's gives up when a block loses
    rank, which repeated eigenvalues cause, and spends passes beyond its limit.
    """
    size, count = shape
    basis = images = np.empty((size, 0))
    if count == 0:
        return np.empty(0), basis, 0, True
    directions = np.random.default_rng(0).standard_normal((size, count + _SPARE_VECTORS))
    width, passes = directions.shape[1], 0
    directions = _orthonormal(directions, basis, deflate)
    while True:
        basis, images = np.hstack([basis, directions]), np.hstack([images, operator(directions)])
        passes += 1
        values, rotation = np.linalg.eigh(basis.T @ images)
        values, best = values[::-1][:width], rotation[:, ::-1][:, :width]
        # Keeping the previous best vectors beside the new ones acts as momentum.
        kept = np.linalg.qr(np.hstack([best, np.eye(*best.shape)]))[0]
        basis, images = basis @ kept, images @ kept
        residuals = images[:, : len(values)] - basis[:, : len(values)] * values
        unsettled = np.linalg.norm(residuals, axis=0) > tolerance
        converged = not unsettled[:count].any()
        if converged or passes >= max_passes:
            return values[:count], basis[:, :count], passes, converged
        directions = _orthonormal(residuals[:, unsettled], basis, deflate)


def _orthonormal(vectors: Columns, basis: Columns, deflate: Operator) -> Columns:
    """An orthonormal basis of what `vectors` add to `basis` and to the known eigenvectors."""
    added: Columns = vectors / np.linalg.norm(vectors, axis=0)
    for _ in range(2):  # The second round removes the rounding error of the first.
        added = deflate(added - basis @ (basis.T @ added))
        squares, rotation = np.linalg.eigh(added.T @ added)
        independent = squares > 1e-12
        added = added @ (rotation[:, independent] / np.sqrt(squares[independent]))
    return added
