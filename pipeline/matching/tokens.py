"""Cuts a batch of texts into tokens. A keyword matches where its tokens occur in a row.

Each byte gets flags. Those of 64 bytes make a number, in which a few shifts mark every token.
"""

from typing import NamedTuple

import numpy as np

from equipoise.core.compiled import Array, inner
from equipoise.core.intrinsics import (
    VECTOR_BYTES,
    bytes_with,
    trailing_zeros,
    unsigned,
    without_lowest_bit,
)
from equipoise.pipeline.matching.alphabet import (
    ALPHABETIC,
    APOSTROPHE,
    HOLDS_LEFT,
    HOLDS_RIGHT,
    METACLIP,
    RUN,
    SINGLE,
    SOLID,
    WORDS,
    Alphabet,
)
from equipoise.pipeline.matching.characters import character, next_past_ascii, respell

# Enough texts for their cache misses to overlap, few enough for the batch to stay in cache.
_BATCH_ROWS = 64
_BATCH_BYTES = 2048


class TokenBatch(NamedTuple):
    """Scratch space for a few texts. Row r has the tokens `first_token[r]:first_token[r + 1]`."""

    capacity: int
    text: Array
    flags: Array
    bounds: Array
    first_token: Array
    # Each token's start and end in `text`.
    spans: Array


def new_batch(offsets: Array) -> TokenBatch:
    """Make scratch space that can hold the longest of these texts."""
    capacity = max(_BATCH_BYTES, int(np.diff(offsets).max(initial=0)))
    # Case folding can triple a text, and a whole vector is read wherever it ends.
    text, flags = np.zeros((2, 3 * capacity + 2 * VECTOR_BYTES), np.uint8)
    bounds, first_token = np.zeros((2, _BATCH_ROWS + 1), np.int64)
    spans = np.empty(2 * (3 * capacity + _BATCH_ROWS + 2), np.int64)
    return TokenBatch(capacity, text, flags, bounds, first_token, spans)


def most_tokens(batch: TokenBatch) -> int:
    """Return the number of tokens that the batch has room for."""
    return len(batch.spans) // 2


@inner
def tokenise(alphabet: Alphabet, data: Array, offsets: Array, first: int, batch: TokenBatch) -> int:
    """Fill the batch with texts from row `first` on, and return how many it took."""
    bounds, rows, count = batch.bounds, 0, 0
    bounds[0] = offsets[unsigned(first)]
    while rows < _BATCH_ROWS and first + rows + 1 < len(offsets):
        end = offsets[unsigned(first + rows + 1)]
        if end - bounds[0] > batch.capacity:
            break
        rows += 1
        bounds[unsigned(rows)] = end
    respell(alphabet, data, rows, bounds, batch.text)
    _flag(alphabet.rule, alphabet.kinds, batch.text, bounds[rows], batch.flags)
    for row in range(rows):
        start, end = bounds[unsigned(row)], bounds[unsigned(row + 1)]
        if alphabet.rule == METACLIP:
            count = _cut_at_spaces(batch.flags, start, end, batch.spans, count)
        else:
            count = _cut_between_kinds(batch.flags, start, end, batch.spans, count)
        batch.first_token[unsigned(row + 1)] = count
    return rows


@inner
def _flag(rule: int, kinds: Array, text: Array, end: int, flags: Array) -> None:
    for position in range(end):
        flags[unsigned(position)] = kinds[text[unsigned(position)]]
    position = 0
    while rule == WORDS:
        position = next_past_ascii(text, position, end)
        if position == end:
            return
        code, size = character(text, position, end)
        kind, last = kinds[unsigned(code)], position + size - 1
        # The bytes of one character hold on to each other.
        flags[unsigned(position)] = kind
        while position < last:
            flags[unsigned(position)] |= HOLDS_RIGHT
            position += 1
            flags[unsigned(position)] = kind | HOLDS_LEFT
        position += 1


@inner
def first_bits(count: int) -> int:
    """Return a mask of the lowest `count` bits, or of all 64."""
    return -1 if count >= VECTOR_BYTES else ~(-1 << count)


@inner
def _cut_between_kinds(flags: Array, start: int, end: int, spans: Array, count: int) -> int:
    opened, closed = 2 * count, 2 * count + 1
    solid = right = letters = 0
    while start <= end:
        own = first_bits(end - start)
        was_solid, was_right, was_letter = solid < 0, right < 0, letters < 0
        solid, letters = bytes_with(flags, start, SOLID) & own, bytes_with(flags, start, ALPHABETIC)
        precede_letters = bytes_with(flags, start + 1, ALPHABETIC)
        precede_letters &= first_bits(end - start - (start < end))
        within = bytes_with(flags, start, APOSTROPHE) & (letters << 1 | was_letter)
        within &= precede_letters
        right = bytes_with(flags, start, HOLDS_RIGHT) | within
        joined = (bytes_with(flags, start, HOLDS_LEFT) & own | within) & (right << 1 | was_right)
        starts, ends = solid & ~joined, (solid << 1 | was_solid) & ~joined
        # Storing in vain costs less than a branch that cannot be predicted.
        while starts | ends:
            spans[unsigned(opened)] = start + trailing_zeros(starts)
            spans[unsigned(closed)] = start + trailing_zeros(ends)
            opened, closed = opened + 2 * (starts != 0), closed + 2 * (ends != 0)
            starts, ends = without_lowest_bit(starts), without_lowest_bit(ends)
        start += VECTOR_BYTES
    return opened >> 1


@inner
def _cut_at_spaces(flags: Array, start: int, end: int, spans: Array, count: int) -> int:
    """Cut at every space. Two in a row hold an empty token, as MetaCLIP's rule implies."""
    place = 2 * count
    spans[unsigned(place)] = start
    while start < end:
        cuts = ~bytes_with(flags, start, RUN & ~SOLID) & first_bits(end - start)
        while cuts:
            cut, cuts = start + trailing_zeros(cuts), without_lowest_bit(cuts)
            spans[unsigned(place + 1)] = spans[unsigned(place + 2)] = cut
            spans[unsigned(place + 3)] = cut + 1
            place += 2 + 2 * (flags[unsigned(cut)] == SINGLE)
            spans[unsigned(place)] = cut + 1
        start += VECTOR_BYTES
    spans[unsigned(place + 1)] = end
    return (place >> 1) + 1
