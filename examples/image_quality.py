"""A scorer of image quality: sharpness, brightness and aspect ratio.

equipoise score pool --scorer examples/image_quality.py:quality --out scores
equipoise curate pool --scores scores --where "sharpness > 100 AND aspect_ratio < 3" --out run
"""

import numpy as np
from PIL import Image
from scipy.ndimage import laplace

from equipoise.pipeline import PairBatch

# Blur matters only at the size at which a model will see the image.
SIDE = 224


def quality(batch: PairBatch) -> dict[str, list[float]]:
    """Measure each image. Sharpness is the variance of the Laplacian, which blur lowers."""
    greys = [_small_grey(image) for image in batch.images]
    return {
        "sharpness": [float(laplace(grey).var()) for grey in greys],
        "brightness": [float(grey.mean()) / 255 for grey in greys],
        "aspect_ratio": [max(image.size) / min(image.size) for image in batch.images],
    }


def _small_grey(image: Image.Image) -> np.ndarray:
    grey = image.convert("L")
    grey.thumbnail((SIDE, SIDE))
    return np.asarray(grey, np.float32)
