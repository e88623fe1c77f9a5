"""Takes apart the transforms of open_clip and timm, which are lists of torchvision's steps."""

from functools import partial
from typing import Any

import numpy as np
from torchvision import transforms

from equipoise.core.pictures import Pixels
from equipoise.training.encoders.pixel_transform import PixelTransform, Transform
from equipoise.training.encoders.resampling import FILTERS, resized

# The steps of either library that treat each byte of an RGB picture by itself.
_PER_BYTE = {"MaybeConvertMode", "MaybeToTensor", "ToTensor", "Normalize"}


def quickened(transform: Any) -> Transform:
    """Return the transform as a `PixelTransform`, or as it is if it has unusual steps."""
    original: Transform = transform
    resize, *rest = getattr(transform, "transforms", [None])
    if type(resize) is not transforms.Resize or resize.max_size:
        return original
    crop = rest.pop(0).size if rest and type(rest[0]) is transforms.CenterCrop else None
    sides, filter = tuple(np.ravel(resize.size).tolist()), resize.interpolation.value
    # torchvision pads a picture that is smaller than the crop.
    fills_crop = min(sides) >= max(crop) if crop else len(sides) == 2
    if not (fills_crop and filter in FILTERS and {type(x).__name__ for x in rest} <= _PER_BYTE):
        return original
    geometry = partial(_resize_and_crop, sides=sides, crop=crop or sides, filter=filter)
    return PixelTransform(original, geometry, transforms.Compose(rest))


def _resize_and_crop(
    pixels: Pixels, sides: tuple[int, ...], crop: tuple[int, ...], filter: str
) -> Pixels | None:
    """Do as `Resize(sides)` and `CenterCrop(crop)` do. A single side is the short one."""
    if len(sides) == 1:
        sides = tuple(int(sides[0] * side / min(pixels.shape[:2])) for side in pixels.shape[:2])
    top, left = (round((whole - kept) / 2) for whole, kept in zip(sides, crop, strict=True))
    return resized(pixels, sides, (range(top, top + crop[0]), range(left, left + crop[1])), filter)
