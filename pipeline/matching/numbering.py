"""Cuts texts as the matcher does, and numbers the distinct tokens as they turn up."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, binary_array, kernel, string_buffers
from equipoise.core.intrinsics import unsigned
from equipoise.pipeline.matching.alphabet import Alphabet
from equipoise.pipeline.matching.lexicon import (
    Lexicon,
    fetch_homes,
    find_token,
    key_tokens,
    new_lexicon,
)
from equipoise.pipeline.matching.tokens import TokenBatch, most_tokens, new_batch, tokenise

# A lexicon never grows: past this many distinct tokens, or this many in all, a new one starts.
_DISTINCT, _TOKENS = 1 << 19, 1 << 24


def number_tokens(letters: Alphabet, texts: pa.Array) -> Iterator[tuple[pa.Array, Array]]:
    """Yield, for some texts at a time, their distinct tokens and each token's place among those.

    The token at place 0 is empty, and ends every text.
    """
    data, offsets = string_buffers(texts)
    while len(offsets) > 1:
        spare = most_tokens(new_batch(offsets))
        rows, lexicon, numbers = numbered(
            letters, data, offsets, _DISTINCT + spare, _TOKENS + spare
        )
        yield binary_array(lexicon.spellings, lexicon.ends).cast(pa.large_string()), numbers
        offsets = offsets[rows:]


def numbered(
    letters: Alphabet, data: Array, offsets: Array, distinct: int, tokens: int | None = None
) -> tuple[int, Lexicon, Array]:
    """Number the tokens of as many texts as there is room for.

    Returns the count of those texts, their lexicon, and the numbers, with a zero after each text.
    """
    batch, size = new_batch(offsets), 3 * int(offsets[-1] - offsets[0])
    most = size + 2 * len(offsets)
    lexicon = new_lexicon(min(distinct, most), size)
    numbers = np.empty(min(tokens or most, most), np.int32)
    keys = np.empty(3 * most_tokens(batch), np.int64)
    rows, distinct, count = _number(letters, data, offsets, batch, keys, lexicon, numbers)
    ends = lexicon.ends[: distinct + 2]
    return rows, Lexicon(lexicon.rows, lexicon.spellings[: ends[-1]], ends), numbers[:count]


@kernel
def _number(
    letters: Alphabet,
    data: Array,
    offsets: Array,
    batch: TokenBatch,
    keys: Array,
    lexicon: Lexicon,
    numbers: Array,
) -> tuple[int, int, int]:
    letters, batch, lexicon = borrowed((letters, batch, lexicon))
    data, offsets, keys = borrowed((data, offsets, keys))
    (table, spellings, ends), text, spans = lexicon, batch.text, batch.spans
    first = distinct = count = spelled = 0
    while first < len(offsets) - 1:
        rows = tokenise(letters, data, offsets, first, batch)
        tokens = batch.first_token[rows]
        if distinct + tokens + 2 > len(ends) or count + tokens + rows > len(numbers):
            break
        key_tokens(len(table), text, spans, tokens, keys)
        fetch_homes(table, keys, tokens)
        token = 0
        for own in range(rows):
            while token < batch.first_token[unsigned(own + 1)]:
                row = find_token(lexicon, text, spans, keys, token)
                if not table[unsigned(row + 2)]:
                    distinct += 1
                    table[unsigned(row)] = keys[unsigned(3 * token)]
                    table[unsigned(row + 1)] = keys[unsigned(3 * token + 1)]
                    table[unsigned(row + 2)] = distinct
                    position = spans[unsigned(2 * token)]
                    while position < spans[unsigned(2 * token + 1)]:
                        spellings[unsigned(spelled)] = text[unsigned(position)]
                        position, spelled = position + 1, spelled + 1
                    ends[unsigned(distinct + 1)] = spelled
                numbers[unsigned(count)] = table[unsigned(row + 2)]
                token, count = token + 1, count + 1
            numbers[unsigned(count)], count = 0, count + 1
        first += rows
    return first, distinct, count
