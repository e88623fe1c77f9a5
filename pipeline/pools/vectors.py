"""Embedding vectors, one to a row."""

import numpy as np
from numpy.typing import NDArray

Vectors = NDArray[np.float32]


def lengths_of(vectors: Vectors) -> Vectors:
    """Compute each vector's length; NaN for one that is zero or not finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    return np.where((lengths > 0) & np.isfinite(lengths), lengths, np.float32("nan"))
