"""One decoding of an image, at reduced size: whether it is sound, how large, and how it looks."""

import warnings
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import simplejpeg
from PIL import Image

from equipoise.core.compiled import Array
from equipoise.core.pictures import as_seen, opened
from equipoise.pipeline import limits
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.similarity.signatures import SIDE

# Below this, the decoder's blocks would show in the thumbnail.
_DECODED_SIDE = 2 * SIDE
_SHRUNK_FIRST_PIXELS, _SHRUNK_SIZE = 1 << 22, (1024, 1024)
_EXIF_WITHIN = 1 << 17
_WEIGHT = 256


class DecodedImage(NamedTuple):
    """An image's size and thumbnail, or the reason why it could not be decoded."""

    problem: Reason
    width: int | None = None
    height: int | None = None
    thumbnail: bytes | None = None


def decode_image(content: bytes) -> DecodedImage:
    """What Pillow decodes is sound, since that is what training reads images with."""
    # libjpeg-turbo by itself is quicker. Whatever it doubts, Pillow decides.
    if content.startswith(b"\xff\xd8") and content.find(b"Exif\0\0", 0, _EXIF_WITHIN) < 0:
        with suppress(ValueError):
            return _plain_jpeg(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _any_image(content)
    except Image.DecompressionBombError:
        return DecodedImage(Reason.HUGE_IMAGE)
    except Exception:  # Decoders raise all kinds.
        return DecodedImage(Reason.BAD_IMAGE)


def open_image(content: bytes) -> Image.Image:
    """Reads only the header."""
    image = opened(content)
    if image.width * image.height > limits.PIXELS:
        raise Image.DecompressionBombError
    return image


def _plain_jpeg(content: bytes) -> DecodedImage:
    height, width, colours, _ = simplejpeg.decode_jpeg_header(content)
    if width * height > limits.PIXELS or colours in ("CMYK", "YCCK"):
        raise ValueError
    scale = _jpeg_scale(width, height)
    pixels = simplejpeg.decode_jpeg(
        content, min_height=-(-height // scale), min_width=-(-width // scale), min_factor=scale
    )
    return DecodedImage(
        Reason.NONE, width, height, _thumbnail(pixels, width / scale, height / scale)
    )


def _jpeg_scale(width: int, height: int) -> int:
    return next((each for each in (8, 4, 2) if min(width, height) >= each * _DECODED_SIDE), 1)


def _any_image(content: bytes) -> DecodedImage:
    image = open_image(content)
    width, height = image.size
    image.draft(None, (3 * _DECODED_SIDE, 3 * _DECODED_SIDE))
    if image.width * image.height > _SHRUNK_FIRST_PIXELS and not image.mode.startswith("I"):
        image.thumbnail(_SHRUNK_SIZE, Image.Resampling.BOX)
    seen = as_seen(image)
    if (seen.width > seen.height) != (image.width > image.height):
        width, height = height, width
    scale = max(1, min(seen.size) // _DECODED_SIDE)
    pixels = np.asarray(seen.reduce(scale))
    return DecodedImage(
        Reason.NONE, width, height, _thumbnail(pixels, seen.width / scale, seen.height / scale)
    )


def _thumbnail(pixels: Array, width: float, height: float) -> bytes:
    """A reduced image's last pixels are only partly inside it. Every sum is a whole number below
    2²⁴, so no machine rounds it otherwise."""
    rows = _weights(len(pixels), height) @ pixels.reshape(len(pixels), -1).astype(np.float32)
    cells = _weights(pixels.shape[1], width) @ rows.reshape(SIDE, -1, 3)
    return bytes(np.rint(cells / _WEIGHT**2).astype(np.uint8).data)


@lru_cache(4096)
def _weights(pixels: int, extent: float) -> Array:
    """Of each pixel in each cell: a triangle filter at twice the resolution, added in pairs."""
    step, places = extent / (2 * SIDE), np.arange(pixels)
    centres = (np.arange(2 * SIDE)[:, None] + 0.5) * step
    halves = np.maximum(0, 1 - abs(places + 0.5 - centres) / max(step, 1))
    halves *= np.clip(extent - places, 0, 1)
    shares = (halves / halves.sum(1, keepdims=True)).reshape(SIDE, 2, -1).mean(1)
    return np.asarray(np.diff(np.rint(shares.cumsum(1) * _WEIGHT), prepend=0), np.float32)
