"""Finds, decodes and respells the characters of UTF-8 text, and skips ASCII 64 bytes at a time."""

import numpy as np

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, inner, kernel, readonly
from equipoise.core.intrinsics import VECTOR_BYTES, bytes_with, trailing_zeros, unsigned
from equipoise.pipeline.matching.alphabet import CODE_POINTS, Alphabet

_LAST_CODE = CODE_POINTS - 1


@inner
def next_past_ascii(data: Array, position: int, end: int) -> int:
    """Find the next byte that is not ASCII, or return `end` if there is none."""
    while position + VECTOR_BYTES <= end:
        found = bytes_with(data, position, 0x80)
        if found:
            return position + trailing_zeros(found)  # type: ignore[no-any-return]
        position += VECTOR_BYTES
    while position < end and data[unsigned(position)] < 0x80:
        position += 1
    return position


@inner
def character(data: Array, position: int, end: int) -> tuple[int, int]:
    """Decode the non-ASCII character at `position` into its code point and size in bytes.

    A broken character is U+FFFD, and one byte long.
    """
    lead = data[unsigned(position)]
    size = 2 + (lead >= 0xE0) + (lead >= 0xF0)
    if lead < 0xC2 or position + size > end:
        return 0xFFFD, 1
    code, last = lead & 0x7F >> size, position + size - 1
    while position < last:
        position += 1
        code = code << 6 | data[unsigned(position)] & 0x3F
    return code if code < _LAST_CODE else _LAST_CODE, size


def rows_holding(data: Array, offsets: Array, marked: Array) -> Array:
    """Say for each row whether it holds a marked character. ASCII characters cannot be marked."""
    found = np.zeros(len(offsets) - 1, np.bool_)
    _mark_rows(data, offsets, readonly(marked), found)
    return found


@kernel
def _mark_rows(data: Array, offsets: Array, marked: Array, found: Array) -> None:
    data = borrowed(data)
    position, end, row = offsets[0], offsets[len(found)], 0
    while True:
        position = next_past_ascii(data, position, end)
        if position == end:
            return
        code, size = character(data, position, end)
        if code < len(marked) and marked[unsigned(code)]:
            while offsets[unsigned(row + 1)] <= position:
                row += 1
            found[unsigned(row)] = True
        position += size


@inner
def respell(alphabet: Alphabet, data: Array, rows: int, bounds: Array, text: Array) -> None:
    """Copy the rows that `bounds` marks in `data` to `text`, and mark them there instead.

    On the way, case is folded and apostrophes are straightened.
    """
    pending, end, written, row = bounds[0], bounds[rows], 0, 0
    position = pending if len(alphabet.rewrite_of) else end
    while True:
        position, rewrite, size = next_past_ascii(data, position, end), 0, 0
        if position < end:
            code, size = character(data, position, end)
            if code < len(alphabet.rewrite_of):
                rewrite = alphabet.rewrite_of[unsigned(code)]
            if not rewrite:
                position += size
                continue
        while row <= rows and bounds[unsigned(row)] <= position:
            bounds[unsigned(row)] += written - pending
            row += 1
        written = _append(text, written, data, pending, position, alphabet.ignore_case)
        if not rewrite:
            return
        start, stop = alphabet.rewrite_offsets[rewrite - 1], alphabet.rewrite_offsets[rewrite]
        written = _append(text, written, alphabet.rewrites, start, stop, False)
        position = pending = position + size


@inner
def _append(text: Array, written: int, source: Array, start: int, end: int, lowers: bool) -> int:
    for place in range(end - start):
        byte = source[unsigned(start + place)]
        text[unsigned(written + place)] = byte | 32 * (lowers & (byte >= 65) & (byte <= 90))
    return written + end - start
