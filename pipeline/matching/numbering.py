"""Cuts texts as the matcher does, and numbers the distinct tokens as they turn up."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array, binary_array, inner, kernel, string_buffers, unsigned
from equipoise.pipeline.matching.alphabet import Alphabet
from equipoise.pipeline.matching.tokens import Batch, new_batch, tokenise
from equipoise.pipeline.matching.trie import Trie, find_word, key_tokens, store_word

# A table never grows: past this many distinct tokens, or this many in all, a new one starts.
_DISTINCT, _TOKENS = 1 << 19, 1 << 24


def number_tokens(letters: Alphabet, texts: pa.Array) -> Iterator[tuple[pa.Array, Array]]:
    """For some texts at a time: their distinct tokens, and each token's place among those.

    The token at place 0 is empty, and ends every text.
    """
    data, offsets = string_buffers(texts)
    batch, first = new_batch(offsets), 0
    while first < len(texts):
        size, spare = int(offsets[-1] - offsets[first]), len(batch.starts)
        ends = np.zeros(min(size, _DISTINCT) + spare + 2, np.int64)
        ids = np.empty(min(size + len(texts), _TOKENS) + spare, np.int32)
        words = np.zeros((2 * len(ends), 3), np.int64)
        table = Trie(words, np.empty(3 * size, np.uint8), words[:0], ids[:0])
        first, distinct, count = _number(letters, data, offsets, batch, first, table, ends, ids)
        tokens = binary_array(table.spellings, ends[: distinct + 1])
        yield tokens.cast(pa.large_string()), ids[:count]


@kernel
def _number(
    letters: Alphabet,
    data: Array,
    offsets: Array,
    batch: Batch,
    first: int,
    table: Trie,
    ends: Array,
    ids: Array,
) -> tuple[int, int, int]:
    spare = len(batch.starts)
    keys, homes = np.empty((spare, 2), np.uint64), np.empty(spare, np.int64)
    distinct, count = 1, 0
    while first < len(offsets) - 1 and distinct + spare < len(ends) and count + spare <= len(ids):
        rows = tokenise(letters, data, offsets, first, batch)
        key_tokens(table.words, batch, batch.first_token[rows], keys, homes)
        distinct = _number_batch(table, batch, rows, keys, homes, distinct, ends, ids[count:])
        first, count = first + rows, count + batch.first_token[rows] + rows
    return first, distinct, count


@inner
def _number_batch(
    table: Trie,
    batch: Batch,
    rows: int,
    keys: Array,
    homes: Array,
    distinct: int,
    ends: Array,
    ids: Array,
) -> int:
    for text in range(rows):
        for token in range(batch.first_token[text], batch.first_token[text + 1]):
            row = unsigned(find_word(table, batch, token, keys, homes[token]))
            if not table.words[row, 2]:
                ends[distinct + 1] = store_word(table, batch, token, keys, row, ends[distinct])
                table.words[row, 2] = distinct
                distinct += 1
            ids[unsigned(token + text)] = table.words[row, 2]
        ids[batch.first_token[text + 1] + text] = 0
    return distinct
