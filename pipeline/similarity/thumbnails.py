"""One decoding of an image, at reduced size: whether it is sound, how large, and how it looks.

A *thumbnail* is 32 × 32 cells of brightness, and then 16 × 16 of each of JPEG's Cb and Cr. An image
has one of all of it. If it has a plain border, it has a second of what lies inside. The helper
processes that decode import this module, so it imports neither numba nor Arrow.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from equipoise.core import pictures
from equipoise.pipeline.reasons import Reason

SIDE, FINE_SIDE = 16, 32
THUMBNAIL_BYTES = FINE_SIDE**2 + 2 * SIDE**2
# The Cb and Cr of a cell that has no colour.
NEUTRAL = 128

# Below this, too little would be left inside a wide border.
_DECODED_SIDE = 3 * FINE_SIDE
_SHRUNK_FIRST_PIXELS, _SHRUNK_SIZE = 1 << 22, (1024, 1024)
# How far a line of a border may be from its level, in the mean and in any pixel, out of 255.
# JPEG leaves ripples beside the picture.
_BORDER_MEAN, _BORDER_MOST = 4, 32
# In pixels a side, and as a share of the area. A thinner border passes for a small crop.
_LEAST_INSIDE, _MOST_INSIDE = 6, 0.96
# A thumbnail of the whole cannot tell apart words or things that fill less than this share of it.
_SPECK = 0.04
# Flatter thumbnails show mostly noise. Products on white and photos at night have more.
_LEAST_CONTRAST = 4
_PROBLEMS = {
    pictures.UndecodableError: Reason.BAD_IMAGE,
    pictures.TooManyPixelsError: Reason.HUGE_IMAGE,
    pictures.DecoderCrashError: Reason.DAMAGED,
}


class DecodedImage(NamedTuple):
    """An image's size and thumbnails, or the reason why it could not be decoded."""

    problem: Reason
    width: int | None = None
    height: int | None = None
    # End to end. A flat image has none.
    thumbnails: bytes | None = None


def decode_images(contents: Sequence[bytes], *, sketch: bool = True) -> list[DecodedImage]:
    """Decode a batch of images, and with `sketch` make their thumbnails."""
    return [
        DecodedImage(_PROBLEMS[type(each)])
        if isinstance(each, pictures.UndecodableError)
        else DecodedImage(Reason.NONE, *each)
        for each in pictures.with_images(contents, _measure, sketch)
    ]


def planes(thumbnails: NDArray[np.uint8]) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """Split rows of thumbnails into their squares of brightness and their pairs of colour."""
    brightness, colour = np.split(thumbnails, [FINE_SIDE**2], axis=1)
    return brightness.reshape(-1, FINE_SIDE, FINE_SIDE), colour.reshape(-1, 2, SIDE, SIDE)


def noise_for(content: bytes) -> bytes:
    """Stand in for a thumbnail that says nothing. It is like only that of the same bytes."""
    return hashlib.shake_128(content).digest(THUMBNAIL_BYTES)


def _measure(image: Image.Image, sketch: bool) -> tuple[int, int, bytes | None]:
    image, size = pictures.upright(image, _DECODED_SIDE if sketch else 1)
    if image.width * image.height > _SHRUNK_FIRST_PIXELS and not image.mode.startswith("I"):
        image.thumbnail(_SHRUNK_SIZE, Image.Resampling.BOX)
    # A mere check converts it too, since the encoders would fail where that does.
    image = pictures.in_rgb(image)
    return *size, _thumbnails(image) if sketch else None


def _thumbnails(image: Image.Image) -> bytes:
    """Make the thumbnails of the whole and of the inside, so that the inside's is always second."""
    if (scale := min(image.size) // (2 * _DECODED_SIDE)) > 1:
        image = image.reduce(scale)
    left, top, right, bottom = box = _inside_border(image)
    share = (right - left) * (bottom - top) / (image.width * image.height)
    has_inside = share < _MOST_INSIDE and min(right - left, bottom - top) >= _LEAST_INSIDE
    whole = _thumbnail(image) if share > _SPECK else b""
    inside = _thumbnail(image.crop(box)) if has_inside else b""
    return (whole or noise_for(inside)) + inside if inside else whole


def _thumbnail(image: Image.Image) -> bytes:
    """Make a thumbnail, or none of a flat image. Pillow's sums are the same on every machine."""
    small = image.resize((FINE_SIDE, FINE_SIDE), Image.Resampling.BILINEAR, reducing_gap=2)
    brightness, blue, red = small.convert("YCbCr").split()
    cells = brightness.tobytes()
    levels = np.frombuffer(cells, np.uint8).astype(np.float64)
    if levels @ levels / len(cells) - (levels.sum() / len(cells)) ** 2 < _LEAST_CONTRAST**2:
        return b""
    return cells + blue.reduce(2).tobytes() + red.reduce(2).tobytes()


def _inside_border(image: Image.Image) -> tuple[int, int, int, int]:
    """Find the box inside a plain border, on whichever sides it lies.

    Only brightness counts, since JPEG smears a picture's colours far into its border. Where plain
    edges differ, the border is the one that trims most.
    """
    levels, boxes = np.asarray(image.convert("L"), np.int16), [(0, 0, *image.size)]
    for level in sorted(_plain_edges(levels)):
        away = abs(levels - level)
        top, bottom = _lines_inside(away)
        left, right = _lines_inside(away[top:bottom].T) if bottom > top else (0, 0)
        boxes.append((left, top, right, bottom))
    return min(boxes, key=lambda box: (box[2] - box[0]) * (box[3] - box[1]))


def _plain_edges(levels: NDArray[np.int16]) -> set[int]:
    """Find the levels of the edges that are plain."""
    found = set()
    for edge in (levels[0], levels[-1], levels[:, 0], levels[:, -1]):
        median = int(np.sort(edge)[len(edge) // 2])
        if abs(edge - median).sum() <= _BORDER_MEAN * len(edge):
            found.add(median)
    return found


def _lines_inside(away: NDArray[np.int16]) -> tuple[int, int]:
    """Given each pixel's distance from the border's level, find the rows between the borders."""
    lines = np.flatnonzero(
        (away.sum(1) > _BORDER_MEAN * away.shape[1]) | (away.max(1) > _BORDER_MOST)
    )
    if not len(lines):
        return 0, 0
    first, end = int(lines[0]), int(lines[-1]) + 1
    # The line next to a border is partly of its colour.
    return first + (first > 0), max(first + 1, end - (end < len(away)))
