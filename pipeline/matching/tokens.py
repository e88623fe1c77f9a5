"""Cuts a batch of texts into tokens. A keyword matches where its tokens occur in a row."""

from typing import Any, NamedTuple

import numpy as np

from equipoise.core.compiled import Array, inlined, inner, kernel, unsigned
from equipoise.pipeline.matching.alphabet import (
    CODE_POINTS,
    JOINS,
    LETTER,
    METACLIP,
    RUN,
    SINGLE,
    SPACE,
    WORDS,
    Alphabet,
)

# Enough texts for their cache misses to overlap, few enough for the batch to stay in cache.
BATCH_ROWS = 64
_BATCH_BYTES = 8192
_APOSTROPHE = ord("'")


class Batch(NamedTuple):
    """Scratch space for a few texts. Row r has the tokens `first_token[r]:first_token[r + 1]`."""

    capacity: int
    text: Array
    text_ends: Array
    first_token: Array
    starts: Array
    ends: Array


def new_batch(offsets: Array) -> Batch:
    capacity = max(_BATCH_BYTES, int(np.diff(offsets).max(initial=0)))
    # Case folding can triple a text, and a word's key is read as 16 bytes wherever it ends.
    text = np.empty(3 * capacity + 16, np.uint8)
    tokens = 3 * capacity + BATCH_ROWS + 2
    text_ends, first_token = np.zeros((2, BATCH_ROWS + 1), np.int64)
    starts, ends = np.empty((2, tokens), np.int64)
    return Batch(capacity, text, text_ends, first_token, starts, ends)


@inlined
def eight_bytes(data: Array, position: int) -> Any:
    """The compiler makes one load of this."""
    value = np.uint64(0)
    for byte in range(8):
        value |= np.uint64(data[unsigned(position) + unsigned(byte)]) << np.uint64(8 * byte)
    return value


@inlined
def _all_ascii(data: Array, position: int, end: int) -> bool:
    high_bits = np.uint64(0x8080808080808080)
    return position + 8 <= end and not eight_bytes(data, position) & high_bits


@inlined
def _character(data: Array, position: int, end: int) -> tuple[int, int]:
    """The code point at `position` and its size. A broken sequence is U+FFFD, one byte long."""
    lead = int(data[unsigned(position)])
    if lead < 0x80:
        return lead, 1
    size = 2 + (lead >= 0xE0) + (lead >= 0xF0)
    if lead < 0xC2 or position + size > end:
        return 0xFFFD, 1
    code = lead & (0x7F >> size)
    for following in range(1, size):
        code = code << 6 | data[unsigned(position + following)] & 0x3F
    return min(code, CODE_POINTS - 1), size


@kernel
def rows_holding(data: Array, offsets: Array, marked: Array) -> Array:
    """By row: whether it holds a marked character. No ASCII character is marked."""
    found = np.zeros(len(offsets) - 1, np.bool_)
    position, end, row = offsets[0], offsets[-1], 0
    while position < end:
        if _all_ascii(data, position, end):
            position += 8
            continue
        code, size = _character(data, position, end)
        if code < len(marked) and marked[code]:
            while offsets[row + 1] <= position:
                row += 1
            found[row] = True
        position += size
    return found


@inner
def tokenise(alphabet: Alphabet, data: Array, offsets: Array, first: int, batch: Batch) -> int:
    """Fill the batch with texts from row `first` on, and return how many it took."""
    rows = min(BATCH_ROWS, len(offsets) - 1 - first)
    while offsets[first + rows] - offsets[first] > batch.capacity:
        rows -= 1
    _rewrite(alphabet, data, offsets[first : first + rows + 1], batch)
    count = 0
    for row in range(rows):
        start, end = batch.text_ends[row], batch.text_ends[row + 1]
        if alphabet.rule == WORDS:
            count = _word_tokens(alphabet.kinds, batch, start, end, count)
        elif alphabet.rule == METACLIP:
            count = _metaclip_tokens(alphabet.kinds, batch, start, end, count)
        else:
            count = _byte_tokens(batch, start, end, count)
        batch.first_token[row + 1] = count
    return rows


@inner
def _rewrite(alphabet: Alphabet, data: Array, offsets: Array, batch: Batch) -> None:
    """Copy texts into the batch, folding case and straightening apostrophes on the way."""
    text, base, any_bits = batch.text, offsets[0], 0
    for position in range(offsets[-1] - base):
        byte = data[unsigned(base + position)]
        any_bits |= byte
        text[position] = byte + 32 * (alphabet.ignore_case & (byte >= 65) & (byte <= 90))
    if any_bits < 0x80 or not len(alphabet.rewrite_of):
        for row in range(len(offsets)):
            batch.text_ends[row] = offsets[row] - base
        return
    written = 0
    for row in range(len(offsets) - 1):
        position, end = offsets[row], offsets[row + 1]
        while position < end:
            if not alphabet.ignore_case and _all_ascii(data, position, end):
                written = _append(text, written, data, position, 8)
                position += 8
                continue
            code, size = _character(data, position, end)
            rewrite = int(alphabet.rewrite_of[code]) if code < len(alphabet.rewrite_of) else 0
            if rewrite:
                start, stop = (
                    alphabet.rewrite_offsets[rewrite - 1],
                    alphabet.rewrite_offsets[rewrite],
                )
                written = _append(text, written, alphabet.rewrites, start, stop - start)
            else:
                written = _append(text, written, data, position, size)
            position += size
        batch.text_ends[row + 1] = written


@inlined
def _append(text: Array, written: int, source: Array, start: int, size: int) -> int:
    for byte in range(size):
        text[unsigned(written + byte)] = source[unsigned(start + byte)]
    return written + size


# The two loops below store on every byte and advance by arithmetic, because a branch at each
# token's end would be mispredicted.


@inlined
def _metaclip_tokens(kinds: Array, batch: Batch, start: int, end: int, count: int) -> int:
    """Splits at every space, so two spaces in a row hold an empty token, as the rule implies."""
    text, starts, ends = batch.text, batch.starts, batch.ends
    starts[count] = start
    for position in range(start, end):
        kind = kinds[text[unsigned(position)]]
        ends[unsigned(count)] = position
        if kind == SINGLE:
            count += 1
            starts[count], ends[count] = position, position + 1
        starts[unsigned(count + 1)] = position + 1
        count += kind != RUN
    ends[count] = end
    return count + 1


@inlined
def _word_tokens(kinds: Array, batch: Batch, position: int, end: int, count: int) -> int:
    text, starts, ends = batch.text, batch.starts, batch.ends
    previous, closed = SPACE, count
    while position < end:
        code, size = _character(text, position, end)
        kind = int(kinds[unsigned(code)])
        may_join = code == _APOSTROPHE and previous == LETTER and position + 1 < end
        if may_join and kinds[_character(text, position + 1, end)[0]] == LETTER:
            kind = RUN
        boundary = (kind & previous & JOINS) == 0
        starts[unsigned(count)] = ends[unsigned(closed)] = position
        count += boundary & (kind != SPACE)
        closed += boundary & (previous != SPACE)
        previous = kind
        position += size
    ends[closed] = end
    return count


@inlined
def _byte_tokens(batch: Batch, start: int, end: int, count: int) -> int:
    for position in range(start, end):
        batch.starts[count], batch.ends[count] = position, position + 1
        count += 1
    return count
