"""The keywords as a trie of words, in two open-addressed hash tables.

A row of `words` is a 16-byte key and an entry. A word of up to 15 bytes is its own key. A longer
one is keyed by a hash, and then compared with its spelling: a hash never decides a match.
A row of `edges` leads from a node, by one more word, to the node that the row itself is.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from equipoise.core.compiled import Array, inlined, inner, kernel, unsigned
from equipoise.pipeline.matching.alphabet import Alphabet
from equipoise.pipeline.matching.tokens import Batch, eight_bytes, tokenise

# An entry holds, from its low bits up: the keyword that ends here, plus one; three flags; and
# one bit in 32 for each word that follows, which saves most lookups of edges that do not exist.
KEYWORD = (1 << 28) - 1
HAS_TWINS = 1 << 28
FOLLOWS = 1 << 29
_IN_USE = 1 << 30

_OWN_KEY_BYTES = 15
_LONG = np.uint64(0xFF << 56)
_SPELLING_BITS = np.uint64(40)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXER = np.uint64(0xD6E8FEB86659FD93)
# Row n keeps the first n of 16 bytes.
_MASKS = np.array([divmod((1 << 8 * n) - 1, 1 << 64)[::-1] for n in range(16)], np.uint64)


class Trie(NamedTuple):
    words: Array
    spellings: Array
    edges: Array
    # Keywords with the same tokens, such as `Dog` and `dog` when case is ignored, form a list.
    twins: Array


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [pointer.type, *[cgutils.int32_t] * 3])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], shape)
        builder.call(prefetch, [pointer, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(types.uintp), generate


@inlined
def _home(low: Any, high: Any, rows: int) -> int:
    mixed = low * _GOLDEN + high * _MIXER
    mixed = (mixed ^ mixed >> np.uint64(32)) * _MIXER >> np.uint64(32)
    return np.int64(mixed * np.uint64(rows) >> np.uint64(32))  # type: ignore[return-value]


@inlined
def follower_bit(word: int) -> int:
    return 1 << 32 + (word & 31)


@inner
def key_tokens(words: Array, batch: Batch, count: int, keys: Array, rows: Array) -> None:
    """Compute each token's key and home row, and start fetching that row from memory."""
    text = batch.text
    for token in range(count):
        start = batch.starts[token]
        size = batch.ends[token] - start
        if size <= _OWN_KEY_BYTES:
            low = eight_bytes(text, start) & _MASKS[unsigned(size), 0]
            high = eight_bytes(text, start + 8) & _MASKS[unsigned(size), 1]
            high |= np.uint64(size) << np.uint64(56)
        else:
            low = eight_bytes(text, start + size - 8)
            for position in range(start, start + size - 8, 8):
                low = (low ^ low >> np.uint64(29)) * _GOLDEN + eight_bytes(text, position)
            high = _LONG | np.uint64(min(size, 0xFFFF)) << _SPELLING_BITS
        keys[token, 0], keys[token, 1] = low, high
        rows[token] = home = _home(low, high, len(words))
        address = words.ctypes.data + unsigned(home * 24)
        _prefetch(address)
        _prefetch(address + unsigned(47))


@inlined
def find_word(trie: Trie, batch: Batch, token: int, keys: Array, row: int) -> int:
    """The row that holds the token, or else the free row where it would go."""
    words, low, high = trie.words, keys[token, 0], keys[token, 1]
    while words[unsigned(row), 2]:
        if np.uint64(words[unsigned(row), 0]) == low:
            stored = np.uint64(words[unsigned(row), 1])
            if high < _LONG:
                if stored == high:
                    break
            elif stored >> _SPELLING_BITS == high >> _SPELLING_BITS and _is_spelled(
                trie.spellings, np.int64(stored ^ high), batch, token
            ):
                break
        row = row + 1 if row + 1 < len(words) else 0
    return row


@inlined
def _is_spelled(spellings: Array, spelling: Any, batch: Batch, token: int) -> bool:
    start, differences = batch.starts[token], 0
    for byte in range(batch.ends[token] - start):
        differences |= spellings[unsigned(spelling + byte)] ^ batch.text[unsigned(start + byte)]
    return differences == 0


@inlined
def edge_key(node: int, word: int) -> int:
    return (node + 1) << 32 | word


@inlined
def find_edge(edges: Array, key: int) -> int:
    """The row that holds the edge, or else the free row where it would go."""
    row = _home(np.uint64(key), np.uint64(0), len(edges))
    while edges[unsigned(row), 0] != key and edges[unsigned(row), 0] != 0:
        row = row + 1 if row + 1 < len(edges) else 0
    return row


@kernel
def count_tokens(alphabet: Alphabet, data: Array, offsets: Array, batch: Batch) -> Array:
    counts = np.empty(len(offsets) - 1, np.int64)
    first = 0
    while first < len(counts):
        rows = tokenise(alphabet, data, offsets, first, batch)
        for row in range(rows):
            counts[first + row] = batch.first_token[row + 1] - batch.first_token[row]
        first += rows
    return counts


@kernel
def insert(alphabet: Alphabet, data: Array, offsets: Array, batch: Batch, trie: Trie) -> int:
    """Put the keywords into empty tables, and return the bytes of spellings used."""
    keys = np.empty((len(batch.starts), 2), np.uint64)
    found = np.empty(len(batch.starts), np.int64)
    first = spelled = 0
    while first < len(offsets) - 1:
        rows = tokenise(alphabet, data, offsets, first, batch)
        key_tokens(trie.words, batch, batch.first_token[rows], keys, found)
        spelled = _insert_words(trie, batch, batch.first_token[rows], keys, found, spelled)
        for row in range(rows):
            if offsets[first + row + 1] > offsets[first + row]:
                words = found[batch.first_token[row] : batch.first_token[row + 1]]
                _insert_keyword(trie, words, first + row)
        first += rows
    return spelled


@inner
def _insert_words(
    trie: Trie, batch: Batch, count: int, keys: Array, found: Array, spelled: int
) -> int:
    for token in range(count):
        found[token] = row = find_word(trie, batch, token, keys, found[token])
        if trie.words[row, 2]:
            continue
        trie.words[row, 2] = _IN_USE
        end = store_word(trie, batch, token, keys, row, spelled)
        # A short word is its own key, so its spelling may be written over.
        spelled = end if keys[token, 1] >= _LONG else spelled
    return spelled


@inlined
def store_word(trie: Trie, batch: Batch, token: int, keys: Array, row: int, spelled: int) -> int:
    """Give a free row the token's key. Its spelling goes at `spelled`; returns where that ends."""
    trie.words[row, 0], trie.words[row, 1] = keys[token, 0], keys[token, 1]
    if keys[token, 1] >= _LONG:
        trie.words[row, 1] |= spelled
    for position in range(batch.starts[token], batch.ends[token]):
        trie.spellings[spelled] = batch.text[position]
        spelled += 1
    return spelled


@inlined
def _insert_keyword(trie: Trie, words: Array, keyword: int) -> None:
    if not len(words):
        return
    node = words[0]
    table, row, column = trie.words, node, 2
    for word in words[1:]:
        table[row, column] |= follower_bit(word)
        trie.words[word, 2] |= FOLLOWS
        key = edge_key(node, word)
        table, row, column = trie.edges, find_edge(trie.edges, key), 1
        table[row, 0] = key
        node = len(trie.words) + row
    earlier = table[row, column] & KEYWORD
    trie.twins[keyword + 1] = earlier
    table[row, column] += keyword + 1 - earlier
    table[row, column] |= HAS_TWINS if earlier else 0
