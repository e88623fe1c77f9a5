"""A scorer that applies a linear head to the image vectors, as LAION's aesthetic predictor does.

HEAD is an .npz file with the arrays `weight` and `bias`. It must have been trained on the unit
vectors of the model that you score with, which for LAION's heads is one of OpenAI's CLIP models.

    equipoise score pool --scorer examples/linear_head.py:Aesthetic --out scores
    equipoise curate pool --scores scores --where "aesthetic > 5" --out run
"""

import numpy as np

from equipoise.pipeline import PairBatch

# On a cluster, give a path that every node can read.
HEAD = "head.npz"


class Aesthetic:
    """Computes `vector · weight + bias` for each image."""

    def __init__(self) -> None:
        with np.load(HEAD) as head:
            self.weight, self.bias = head["weight"].ravel(), head["bias"].item()

    def __call__(self, batch: PairBatch) -> dict[str, np.ndarray]:
        return {"aesthetic": batch.image_vectors @ self.weight + self.bias}
