"""Distinct tokens, numbered from 1, in an open-addressed hash table.

A row is a 16-byte key and an entry, whose low half is the token's number. A token of up to 15
bytes is its own key. A longer one is keyed by a hash, and then compared with its spelling: a hash
never decides a match.
"""

from typing import NamedTuple

import numpy as np

from equipoise.core.compiled import Array, inner
from equipoise.core.intrinsics import eight_bytes, prefetch, unsigned

NUMBER = (1 << 32) - 1
OWN_KEY_BYTES = 15
# Odd, and with no pattern in their bits.
GOLDEN, _MIXER = -0x61C8864680B583EB, -0x2917014799A6026D
# Items 2n and 2n + 1 keep the first n of 16 bytes.
_MASKS = np.frombuffer(b"".join((b"\xff" * min(n, 15)).ljust(16, b"\0") for n in range(17)), "<i8")


class Lexicon(NamedTuple):
    """A hash table of tokens, and their spellings."""

    rows: Array
    # Token n is `spellings[ends[n]:ends[n + 1]]`.
    spellings: Array
    ends: Array


def new_lexicon(tokens: int, size: int) -> Lexicon:
    """Make an empty lexicon. It is never more than half full, so probes are short and end."""
    rows = np.zeros(3 * (2 * tokens + 1), np.int64)
    return Lexicon(rows, np.empty(size, np.uint8), np.zeros(tokens + 2, np.int64))


@inner
def short_key(text: Array, start: int, end: int) -> tuple[int, int]:
    """Return a short token's two-word key. A longer token gets a key that no row has."""
    size = end - start if end - start <= OWN_KEY_BYTES else OWN_KEY_BYTES + 1
    low = eight_bytes(text, start) & _MASKS[unsigned(2 * size)]
    high = eight_bytes(text, start + 8) & _MASKS[unsigned(2 * size + 1)]
    return low, high | size + 1 << 56


@inner
def mixed(low: int, high: int) -> int:
    """Hash a two-word key, so that the result's high bits depend on all of the key's."""
    return low * GOLDEN ^ high * _MIXER


@inner
def home(key: int, rows: int) -> int:
    """Return the row of a hash table at which the search for a key starts."""
    return ((key ^ key >> 32 & NUMBER) * _MIXER >> 33 & NUMBER >> 1) * rows >> 31


@inner
def key_tokens(size: int, text: Array, spans: Array, count: int, keys: Array) -> None:
    """Give each token three items of `keys`: its key, and its home in `size` items of rows."""
    for token in range(count):
        start, end = spans[unsigned(2 * token)], spans[unsigned(2 * token + 1)]
        low, high = short_key(text, start, end)
        if end - start > OWN_KEY_BYTES:
            low, high = eight_bytes(text, end - 8), start - end
            while start < end - 8:
                low, start = (low ^ low >> 29) * GOLDEN ^ eight_bytes(text, start), start + 8
        keys[unsigned(3 * token)], keys[unsigned(3 * token + 1)] = low, high
        keys[unsigned(3 * token + 2)] = 3 * home(mixed(low, high), size // 3)


@inner
def fetch_homes(rows: Array, keys: Array, count: int) -> None:
    """Prefetch the row at which the search for each token starts."""
    for token in range(count):
        prefetch(rows, keys[unsigned(3 * token + 2)])
        prefetch(rows, keys[unsigned(3 * token + 2)] + 2)


@inner
def find_token(lexicon: Lexicon, text: Array, spans: Array, keys: Array, token: int) -> int:
    """Find the start of the row that holds the token, or of the free row where it would go."""
    rows, low, high = lexicon.rows, keys[unsigned(3 * token)], keys[unsigned(3 * token + 1)]
    row: int = keys[unsigned(3 * token + 2)]
    while rows[unsigned(row + 2)]:
        if rows[unsigned(row)] == low and rows[unsigned(row + 1)] == high:
            if high > 0:
                break
            # A long token's key ends in its size, negated.
            start = spans[unsigned(2 * token)]
            end, spelled = start - high, lexicon.ends[unsigned(rows[unsigned(row + 2)] & NUMBER)]
            while start < end and text[unsigned(start)] == lexicon.spellings[unsigned(spelled)]:
                start, spelled = start + 1, spelled + 1
            if start == end:
                break
        row = row + 3 if row + 3 < len(rows) else 0
    return row
