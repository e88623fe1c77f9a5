"""Candidate copies among the images whose bands start alike, in linear time.

An image is compared with the best `_LEADERS` of those that share its first digits. A larger group
is also split by the next digit, and so on, so that a crowded band loses few copies.
"""

import numpy as np

from equipoise.core.compiled import Array, inner, kernel, readonly
from equipoise.pipeline.similarity.signatures import DIGIT_BITS, DIGITS

# Of the 128 bits. Under 1 in 200 of the copies that we measured differed in more.
RADIUS = 26

_LEADERS = 64
_BEST_KEPT = 3
_PLACE_BITS = 32


def prefixes(bands: Array, digits: int) -> Array:
    """Return the leading digits of each band."""
    return np.asarray(bands >> DIGIT_BITS * (DIGITS - digits))


def candidates(bands: Array, ranks: Array, bits: Array, digits: int) -> Array:
    """Rows of: the rank of an image, that of a better one close to it, and their distance."""
    order = np.argsort(ranks)
    bands, ranks, bits = bands[order], ranks[order], bits.take(order, axis=0)
    places, groups, found = np.arange(len(ranks)), prefixes(bands, digits), []
    for depth in range(digits, DIGITS + 1):
        ordered = np.sort(groups << _PLACE_BITS | places)
        groups, places = ordered >> _PLACE_BITS, ordered & (1 << _PLACE_BITS) - 1
        starts = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
        close = _close_to_leaders(readonly(starts), readonly(bits.take(places, axis=0)))
        close[:, :2] = ranks[places[close[:, :2]]]
        found.append(close)
        sizes = np.diff(starts)
        if depth == DIGITS or sizes.max(initial=0) <= _LEADERS:
            break
        places, sizes = places[np.repeat(sizes > _LEADERS, sizes)], sizes[sizes > _LEADERS]
        digit = prefixes(bands[places], depth + 1) & (1 << DIGIT_BITS) - 1
        groups = np.repeat(np.arange(len(sizes)), sizes) << DIGIT_BITS | digit
    return np.concatenate(found)


@kernel
def _close_to_leaders(starts: Array, bits: Array) -> Array:
    """For each image, the best few within the radius, and then any that is closer than those."""
    found, count = np.empty(3 * _LEADERS, np.int64), 0
    for group in range(len(starts) - 1):
        first = starts[group]
        for image in range(first + 1, starts[group + 1]):
            if count + 3 * _LEADERS > len(found):
                found = np.concatenate((found, found))
            closest, kept = RADIUS + 1, 0
            for leader in range(first, min(image, first + _LEADERS)):
                distance = _ones(bits[image, 0] ^ bits[leader, 0])
                distance += _ones(bits[image, 1] ^ bits[leader, 1])
                if distance <= RADIUS and (kept < _BEST_KEPT or distance < closest):
                    found[count], found[count + 1], found[count + 2] = image, leader, distance
                    closest, kept, count = min(closest, distance), kept + 1, count + 3
    return found[:count].reshape(-1, 3)


@inner
def _ones(word: int) -> int:
    """LLVM turns this loop into one instruction."""
    count = 0
    while word:
        word, count = word & word - 1, count + 1
    return count
