"""Locality-sensitive hashes of thumbnails.

The features are the low frequencies of brightness, faded toward the edges, where watermarks lie,
and the lowest of colour. A *digit* says which of 16 random projections is largest, and its sign.
A *band* is a row of digits, of which copies nearly always share the first few in some band. The
*bits* are the signs of further projections, and differ in proportion to the features' angle.
"""

import hashlib
from functools import cache

import numpy as np

from equipoise.core.compiled import Array

SIDE = 16
THUMBNAIL_BYTES = SIDE * SIDE * 3
BANDS, DIGITS, DIGIT_BITS = 12, 8, 5
BIT_WORDS = 2
WORDS = BANDS + BIT_WORDS

_CHOICES = 1 << (DIGIT_BITS - 1)
_BRIGHTNESS_FREQUENCIES, _COLOUR_FREQUENCIES = 12, 3
# Red, green and blue in brightness, and in the two differences of colour.
_CHANNELS = np.array([[77, 150, 29], [-43, -85, 128], [128, -107, -21]], np.float64)
# Flatter thumbnails show mostly noise. Products on white and photos at night have more.
_LEAST_CONTRAST = 4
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


def is_flat(thumbnails: Array) -> Array:
    cells = thumbnails.reshape(len(thumbnails), SIDE * SIDE, 3)
    brightness = sum(cells[..., at] * np.int32(each) for at, each in enumerate(_CHANNELS[0]))
    return np.asarray(np.std(brightness, axis=1) < _LEAST_CONTRAST * 256)


def noise_for(image_hash: bytes) -> Array:
    """In place of a thumbnail that says nothing. It is like no other but that of the same bytes."""
    return np.frombuffer(hashlib.shake_128(image_hash).digest(THUMBNAIL_BYTES), np.uint8)


def _features(thumbnails: Array) -> Array:
    """Whole numbers below 2¹⁶, from sums that are exact, so that every machine agrees."""
    cells = thumbnails.reshape(len(thumbnails), SIDE * SIDE, 3).astype(np.float64)
    channels = (cells @ _CHANNELS.T).transpose(2, 0, 1)
    waves = _waves(_BRIGHTNESS_FREQUENCIES), *[_waves(_COLOUR_FREQUENCIES)] * 2
    features = np.hstack([each @ own for each, own in zip(channels, waves, strict=True)])
    largest = np.maximum(abs(features).max(1, keepdims=True), 1)
    return np.asarray(np.rint(features / largest * 65535), np.float32)


@cache
def _waves(frequencies: int) -> Array:
    """Photos' amplitudes fall with frequency, so each wave is raised by its own to even them."""
    places, numbers = (np.arange(SIDE) + 0.5) / SIDE, np.arange(frequencies)
    along = np.cos(np.pi * np.outer(places, numbers)) * np.sin(np.pi * places)[:, None]
    waves = np.kron(along, along)
    # No wave may answer to an even field, so that brightening changes only the features' length.
    waves -= np.outer(waves[:, 0], waves.sum(0) / waves[:, 0].sum())
    waves *= np.hypot(*np.meshgrid(numbers, numbers)).ravel()
    return np.asarray(np.rint(1000 * waves[:, 1:]))


@cache
def _projections() -> Array:
    """Signs from a fixed stream, which no library's version changes."""
    shape = (
        _BRIGHTNESS_FREQUENCIES**2 + 2 * _COLOUR_FREQUENCIES**2 - 3,
        64 * BIT_WORDS + BANDS * DIGITS * _CHOICES,
    )
    stream = np.frombuffer(hashlib.shake_128(b"signs").digest(shape[0] * shape[1]), np.uint8)
    return np.where(stream & 1, 1, -1).astype(np.float32).reshape(shape)
