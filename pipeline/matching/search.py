"""The matching kernel. Each phase is its own loop over a batch, so cache misses overlap."""

from typing import NamedTuple

import numpy as np

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, inner, kernel
from equipoise.core.intrinsics import (
    VECTOR_BYTES,
    bytes_with,
    prefetch,
    trailing_zeros,
    unsigned,
    without_lowest_bit,
)
from equipoise.pipeline.matching.alphabet import Alphabet
from equipoise.pipeline.matching.lexicon import (
    Lexicon,
    fetch_homes,
    find_token,
    key_tokens,
    mixed,
    short_key,
)
from equipoise.pipeline.matching.tokens import (
    TokenBatch,
    first_bits,
    most_tokens,
    new_batch,
    tokenise,
)
from equipoise.pipeline.matching.trie import (
    Trie,
    edge_home,
    edge_key,
    filter_bits,
    find_edge,
    keyword_of,
)

_RECENT_BITS = 14


class _Scratch(NamedTuple):
    # Rows of the lexicon for the words met last, which stay in the core's own cache.
    recent: Array
    # The tokens that need a closer look: a mark on each, a list of them, and their keys.
    marks: Array
    listed: Array
    keys: Array
    # Each token's entry.
    entries: Array
    # A bit for each of 32 keywords, below the number of the row that has them, plus one.
    seen: Array


def search(
    alphabet: Alphabet, lexicon: Lexicon, trie: Trie, data: Array, offsets: Array
) -> tuple[Array, Array]:
    """Find the keywords of each text, as the `indptr` and `indices` of a CSR matrix."""
    batch, keywords = new_batch(offsets), len(trie.twins)
    tokens = most_tokens(batch)
    scratch = _Scratch(
        recent=np.zeros(3 << _RECENT_BITS, np.int64),
        marks=np.zeros(tokens + VECTOR_BYTES, np.uint8),
        listed=np.empty(tokens, np.int64),
        keys=np.empty(3 * tokens, np.int64),
        entries=np.zeros(tokens, np.int64),
        seen=np.zeros(keywords // 32 + 1, np.int64),
    )
    indptr, row = np.zeros(len(offsets), np.int64), 0
    # Room for a match every four bytes, and for one caption that matches every keyword.
    indices = np.empty((offsets[-1] - offsets[0]) // 4 + keywords, np.int32)
    while True:
        row = _search(alphabet, lexicon, trie, data, offsets, batch, scratch, row, indptr, indices)
        if row == len(indptr) - 1:
            return indptr, indices[: indptr[-1]]
        indices = np.concatenate([indices, np.empty_like(indices)])


@kernel
def _search(
    alphabet: Alphabet,
    lexicon: Lexicon,
    trie: Trie,
    data: Array,
    offsets: Array,
    batch: TokenBatch,
    scratch: _Scratch,
    first: int,
    indptr: Array,
    indices: Array,
) -> int:
    """Fill in the rows from `first` on. Returns the row at which `indices` ran out of room."""
    alphabet, lexicon, trie, batch, scratch = borrowed((alphabet, lexicon, trie, batch, scratch))
    data, offsets, indptr, indices = borrowed((data, offsets, indptr, indices))
    while first < len(offsets) - 1:
        rows = tokenise(alphabet, data, offsets, first, batch)
        tokens = batch.first_token[rows]
        _look_up(lexicon, batch.text, batch.spans, tokens, scratch)
        _find_phrases(trie, tokens, scratch)
        done = _collect(trie, batch.first_token, scratch, first, rows, indptr, indices)
        first += done
        if done < rows:
            break
    return first


@inner
def _look_up(lexicon: Lexicon, text: Array, spans: Array, tokens: int, scratch: _Scratch) -> None:
    recent, marks, missed, keys, entries, _ = scratch
    for token in range(tokens):
        low, high = short_key(text, spans[unsigned(2 * token)], spans[unsigned(2 * token + 1)])
        keys[unsigned(3 * token)], keys[unsigned(3 * token + 1)] = low, high
        keys[unsigned(3 * token + 2)] = row = _recent_row(low, high)
        prefetch(recent, row + 1)
    for token in range(tokens):
        low, high = keys[unsigned(3 * token)], keys[unsigned(3 * token + 1)]
        row = keys[unsigned(3 * token + 2)]
        entries[unsigned(token)] = recent[unsigned(row + 2)]
        marks[unsigned(token)] = recent[unsigned(row)] ^ low | recent[unsigned(row + 1)] ^ high != 0
    count = _marked(marks, tokens, missed)
    for place in range(count):
        token = missed[unsigned(place)]
        spans[unsigned(2 * place)] = spans[unsigned(2 * token)]
        spans[unsigned(2 * place + 1)] = spans[unsigned(2 * token + 1)]
    key_tokens(len(lexicon.rows), text, spans, count, keys)
    fetch_homes(lexicon.rows, keys, count)
    for token in range(count):
        row = find_token(lexicon, text, spans, keys, token)
        keys[unsigned(3 * token + 2)] = lexicon.rows[unsigned(row + 2)]
    for token in range(count):
        low, high = keys[unsigned(3 * token)], keys[unsigned(3 * token + 1)]
        entry, row = keys[unsigned(3 * token + 2)], _recent_row(low, high)
        recent[unsigned(row)], recent[unsigned(row + 1)] = low, high
        entries[unsigned(missed[unsigned(token)])] = recent[unsigned(row + 2)] = entry


@inner
def _recent_row(low: int, high: int) -> int:
    return 3 * (mixed(low, high) >> 64 - _RECENT_BITS & (1 << _RECENT_BITS) - 1)


@inner
def _marked(marks: Array, tokens: int, found: Array) -> int:
    """List the marked tokens, and return how many there are."""
    count = first = 0
    while first < tokens:
        bits = bytes_with(marks, first, 1) & first_bits(tokens - first)
        while bits:
            found[unsigned(count)] = first + trailing_zeros(bits)
            bits, count = without_lowest_bit(bits), count + 1
        first += VECTOR_BYTES
    return count


@inner
def _find_phrases(trie: Trie, tokens: int, scratch: _Scratch) -> None:
    """List the tokens at which a phrase may start, and then `tokens`."""
    (edges, filter, _), (_, marks, starts, _, entries, seen) = trie, scratch
    for token in range(tokens):
        pair = edge_key(entries[unsigned(token)], entries[unsigned(token + 1)])
        which, bits = filter_bits(pair, len(filter))
        prefetch(seen, keyword_of(entries[unsigned(token)]) >> 5)
        marks[unsigned(token)] = filter[unsigned(which)] & bits == bits
    count = _marked(marks, tokens, starts)
    starts[unsigned(count)] = tokens
    for place in range(count):
        token = starts[unsigned(place)]
        pair = edge_key(entries[unsigned(token)], entries[unsigned(token + 1)])
        prefetch(edges, edge_home(edges, pair))


@inner
def _collect(
    trie: Trie,
    first_token: Array,
    scratch: _Scratch,
    first: int,
    rows: int,
    indptr: Array,
    indices: Array,
) -> int:
    (edges, filter, twins), (_, _, starts, _, entries, seen) = trie, scratch
    count, token, phrase = indptr[first], 0, 0
    for row in range(rows):
        if count + len(twins) > len(indices):
            return row
        stamp, end = first + row + 1 << 32, first_token[unsigned(row + 1)]
        while token < end:
            entry = entries[unsigned(token)]
            count = _record(twins, entry, stamp, seen, indices, count)
            last = token = token + 1
            if token > starts[unsigned(phrase)]:
                phrase += 1
                while last < end:
                    key = edge_key(entry, entries[unsigned(last)])
                    which, bits = filter_bits(key, len(filter))
                    if filter[unsigned(which)] & bits != bits:
                        break
                    entry, last = edges[unsigned(find_edge(edges, key) + 1)], last + 1
                    count = _record(twins, entry, stamp, seen, indices, count)
        indptr[unsigned(first + row + 1)] = count
    return rows


@inner
def _record(twins: Array, entry: int, stamp: int, seen: Array, indices: Array, count: int) -> int:
    """Append the entry's keywords, unless it has none or this row has them already."""
    keyword = keyword_of(entry)
    bits = max(seen[unsigned(keyword >> 5)], stamp)
    if bits >> (keyword & 31) & (keyword != 0):
        return count
    seen[unsigned(keyword >> 5)] = bits | 1 << (keyword & 31)
    indices[unsigned(count)], count = keyword - 1, count + (keyword != 0)
    if entry < 0:
        while twins[unsigned(keyword)]:
            keyword = twins[unsigned(keyword)]
            indices[unsigned(count)], count = keyword - 1, count + 1
    return count
