"""The matching kernel. Each phase is its own loop over a batch, so cache misses overlap."""

import numpy as np

from equipoise.core.compiled import Array, inlined, inner, kernel, unsigned
from equipoise.pipeline.matching.alphabet import Alphabet
from equipoise.pipeline.matching.tokens import Batch, tokenise
from equipoise.pipeline.matching.trie import (
    FOLLOWS,
    HAS_TWINS,
    KEYWORD,
    Trie,
    edge_key,
    find_edge,
    find_word,
    follower_bit,
    key_tokens,
)


@kernel
def search(
    alphabet: Alphabet,
    trie: Trie,
    data: Array,
    offsets: Array,
    batch: Batch,
    first: int,
    indptr: Array,
    indices: Array,
    last_seen: Array,
) -> int:
    """Fill in the CSR rows from `first` on. Returns the row at which `indices` ran out of room.

    `last_seen[k + 1]` is one more than the last row that keyword k was found in.
    """
    keys = np.empty((len(batch.starts), 2), np.uint64)
    words = np.empty(len(batch.starts), np.int64)
    entries = np.empty(len(batch.starts), np.int64)
    while first < len(offsets) - 1:
        rows = tokenise(alphabet, data, offsets, first, batch)
        key_tokens(trie.words, batch, batch.first_token[rows], keys, words)
        _look_up(trie, batch, batch.first_token[rows], keys, words, entries)
        done = _collect(trie, batch, first, rows, words, entries, indptr, indices, last_seen)
        first += done
        if done < rows:
            break
    return first


@inner
def _look_up(
    trie: Trie, batch: Batch, count: int, keys: Array, words: Array, entries: Array
) -> None:
    for token in range(count):
        words[token] = row = find_word(trie, batch, token, keys, words[token])
        entries[token] = trie.words[unsigned(row), 2]


@inner
def _collect(
    trie: Trie,
    batch: Batch,
    first: int,
    rows: int,
    words: Array,
    entries: Array,
    indptr: Array,
    indices: Array,
    last_seen: Array,
) -> int:
    count = indptr[first]
    for row in range(rows):
        if count + len(last_seen) > len(indices):
            return row
        stamp, end = first + row + 1, batch.first_token[row + 1]
        for token in range(batch.first_token[row], end):
            node, entry = words[unsigned(token)], entries[unsigned(token)]
            while True:
                count = _record(trie.twins, entry, stamp, indices, count, last_seen)
                token += 1
                word, following = words[unsigned(token)], entries[unsigned(token)]
                may_go_on = ((entry & follower_bit(word)) != 0) & ((following & FOLLOWS) != 0)
                if not (may_go_on & (token < end)):
                    break
                edge = find_edge(trie.edges, edge_key(node, word))
                node, entry = len(trie.words) + edge, trie.edges[unsigned(edge), 1]
                if not entry:
                    break
        indptr[stamp] = count
    return rows


@inlined
def _record(twins: Array, entry: int, stamp: int, indices: Array, count: int, seen: Array) -> int:
    """Append the entry's keywords, unless it has none or this row has them already."""
    number = entry & KEYWORD
    is_new = (seen[unsigned(number)] != stamp) & (number != 0)
    seen[unsigned(number)] = stamp
    indices[unsigned(count)] = number - 1
    count += int(is_new)
    if entry & HAS_TWINS and is_new:
        while twins[number]:
            number = twins[number]
            indices[count] = number - 1
            count += 1
    return count
