import numpy as np
import pytest
from PIL import Image

from equipoise.pipeline.similarity.alignment import cut, find_cuts
from support.photos import drawn, field


def square(image, box=None):
    return np.asarray(image.resize((32, 32), Image.Resampling.BILINEAR, box), np.float32)[None]


@pytest.mark.parametrize("shares", [(0, 0, 0, 0), (0.05, 0.05, 0.05, 0.05), (0, 0.08, 0.03, 0)])
def test_the_cuts_of_a_darkened_crop_are_found_in_either_order(shares):
    image, (top, bottom, left, right) = drawn(field(0, 10), (400, 400)).convert("L"), shares
    whole = square(image)
    crop = square(image, tuple(400 * np.array([left, top, 1 - right, 1 - bottom])))
    cuts = find_cuts(whole, 0.85 * crop)
    assert cuts.ravel() == pytest.approx(shares, abs=0.004)
    assert find_cuts(0.85 * crop, whole) == pytest.approx(-cuts, abs=0.002)
    assert abs(cut(whole, cuts) - cut(crop, -cuts)).mean() < 1.5
