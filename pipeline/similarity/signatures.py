"""Locality-sensitive hashes of thumbnails.

The features are the low frequencies of brightness, faded toward the edges, where watermarks lie
and crops move most. A *digit* says which of 16 random projections is largest, and its sign.
A *band* is a row of digits, of which copies nearly always share the first few in some band. The
*bits* are the signs of further projections, and differ in proportion to the features' angle.
"""

import hashlib
from functools import cache

import numpy as np

from equipoise.core.compiled import Array
from equipoise.pipeline.similarity.thumbnails import FINE_SIDE, planes

BANDS, DIGITS, DIGIT_BITS = 12, 8, 5
BIT_WORDS = 2
WORDS = BANDS + BIT_WORDS

_CHOICES = 1 << (DIGIT_BITS - 1)
# More would tell unrelated photos apart sooner, but would lose cropped copies.
_FREQUENCIES = 8
_BATCH = 1024


def signatures(thumbnails: Array) -> Array:
    """For each thumbnail, its bands and then its bits, as `WORDS` numbers."""
    found = np.empty((len(thumbnails), WORDS), np.int64)
    places = DIGIT_BITS * np.arange(DIGITS)[::-1]
    for start in range(0, len(thumbnails), _BATCH):
        own = found[start : start + _BATCH]
        projected = _features(thumbnails[start : start + _BATCH]) @ _projections()
        choices = projected[:, 64 * BIT_WORDS :].reshape(len(own), BANDS, DIGITS, _CHOICES)
        largest = abs(choices).argmax(-1)
        is_negative = np.take_along_axis(choices, largest[..., None], -1)[..., 0] < 0
        own[:, :BANDS] = ((2 * largest + is_negative) << places).sum(-1)
        own[:, BANDS:] = np.packbits(projected[:, : 64 * BIT_WORDS] > 0, axis=1).view("<i8")
    return found


def _features(thumbnails: Array) -> Array:
    """Whole numbers below 2¹⁶, from sums that are exact, so that every machine agrees."""
    features = planes(thumbnails)[0].reshape(-1, FINE_SIDE**2).astype(np.float64) @ _waves()
    largest = np.maximum(abs(features).max(1, keepdims=True), 1)
    return np.asarray(np.rint(features / largest * 65535), np.float32)


@cache
def _waves() -> Array:
    """Photos' amplitudes fall with frequency, so each wave is raised by its own to even them."""
    places, numbers = (np.arange(FINE_SIDE) + 0.5) / FINE_SIDE, np.arange(_FREQUENCIES)
    along = np.cos(np.pi * np.outer(places, numbers)) * np.sin(np.pi * places)[:, None]
    # No wave may answer to an even field, so that brightening changes only the features' length.
    along[:, 1:] -= np.outer(along[:, 0], along[:, 1:].sum(0) / along[:, 0].sum())
    down, across = np.meshgrid(numbers, numbers)
    # Waves in one direction count for half, since all padded images have the same stripes.
    waves = (
        np.kron(along, along) * (np.hypot(down, across) * np.where(down * across, 1, 0.5)).ravel()
    )
    return np.asarray(np.rint(1000 * waves[:, 1:]))


@cache
def _projections() -> Array:
    """Signs from a fixed stream, which no library's version changes."""
    shape = (
        _FREQUENCIES**2 - 1,
        64 * BIT_WORDS + BANDS * DIGITS * _CHOICES,
    )
    stream = np.frombuffer(hashlib.shake_128(b"signs").digest(shape[0] * shape[1]), np.uint8)
    return np.where(stream & 1, 1, -1).astype(np.float32).reshape(shape)
