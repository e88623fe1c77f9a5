"""The image and text vectors of some pairs."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.reader import Numbers

FOLDS = 8


@dataclass(frozen=True)
class PairVectors:
    """The unit vectors of some pairs, with their rows in the pool.

    Pairs with the same image are in the same fold.
    """

    rows: Numbers
    folds: Numbers
    images: Vectors
    texts: Vectors

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray[np.generic]) -> "PairVectors":
        return PairVectors(*(getattr(self, each.name)[which] for each in fields(self)))
