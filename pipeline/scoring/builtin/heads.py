"""Linear heads that bring image and text vectors into one space, in closed form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.builtin.vectors import FOLDS, PairVectors

_COMPONENTS, _CANONICAL_DIRECTIONS = 128, 256
# In units of the mean variance. Chosen on the development tasks of docs/studies.md.
_IMAGE_RIDGE, _TEXT_RIDGE = 2.0, 1.0
_TINY = 1e-12


@dataclass(frozen=True)
class LinearHead:
    """A linear map to unit vectors: `x ↦ (x − centre) · matrix`, normalised."""

    centre: Vectors
    matrix: Vectors

    def __call__(self, vectors: Vectors) -> Vectors:
        return unit(self.project(vectors))

    def project(self, vectors: Vectors) -> Vectors:
        """Apply the map without normalising."""
        return np.asarray(vectors @ self.matrix - self.centre @ self.matrix)


def unit(vectors: Vectors) -> Vectors:
    """Scale each vector to length 1."""
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    return np.asarray(vectors / np.maximum(lengths, _TINY)[:, None])


def principal_head(vectors: Vectors, examples: Vectors | None = None) -> LinearHead:
    """Fit a head that projects onto the leading principal components.

    `examples` count as much as all the vectors do, so that what sets them apart is kept.
    """
    centre = vectors.mean(axis=0)
    scatter = (vectors - centre).T @ (vectors - centre)
    if examples is not None:
        scatter += len(vectors) / len(examples) * (examples - centre).T @ (examples - centre)
    _, axes = np.linalg.eigh(scatter)
    return LinearHead(centre, np.ascontiguousarray(axes[:, -_COMPONENTS:]))


def canonical_heads(
    pairs: PairVectors, weights: NDArray[np.float64]
) -> list[tuple[LinearHead, LinearHead]]:
    """Fit an image head and a text head for each fold, by ridge CCA on the other folds.

    A direction counts in a dot product by the root of its correlation. Centres and whitening know
    nothing of which text goes with which image, so the folds can share them.
    """
    shares = (weights / weights.sum()).astype(np.float32)
    centres = shares @ pairs.images, shares @ pairs.texts
    of_images, of_texts, crossed = np.zeros(()), np.zeros(()), []
    for fold in range(FOLDS):
        own = np.flatnonzero(pairs.folds == fold)
        roots = np.sqrt(shares[own, None])
        images, texts = (
            (pairs.images[own] - centres[0]) * roots,
            (pairs.texts[own] - centres[1]) * roots,
        )
        of_images, of_texts = of_images + images.T @ images, of_texts + texts.T @ texts
        crossed.append(images.T @ texts)
    left, right = _whitening(of_images, _IMAGE_RIDGE), _whitening(of_texts, _TEXT_RIDGE)
    heads, total = [], np.sum(crossed, axis=0)
    for own in crossed:
        u, correlations, v = np.linalg.svd(left.T @ (total - own) @ right, full_matrices=False)
        image, text = (
            np.ascontiguousarray((each * correlations**0.25)[:, :_CANONICAL_DIRECTIONS], np.float32)
            for each in (left @ u, right @ v.T)
        )
        heads.append((LinearHead(centres[0], image), LinearHead(centres[1], text)))
    return heads


def _whitening(covariance: NDArray[np.float64], ridge: float) -> Vectors:
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(
        axes / np.sqrt(np.abs(variances) + ridge * variances.mean() + _TINY), np.float32
    )
