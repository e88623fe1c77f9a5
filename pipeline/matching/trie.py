"""The keywords as a trie of words.

Its first nodes are the words of a lexicon. A row of `edges`, which is a hash table too, is a key of
a node and a word, and the entry of the node that they lead to. An entry's low half is its node's
number, and its high half the keyword that ends there, plus one.
"""

from typing import NamedTuple

import numpy as np

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, inner, kernel
from equipoise.core.intrinsics import unsigned
from equipoise.pipeline.matching.alphabet import Alphabet
from equipoise.pipeline.matching.lexicon import GOLDEN, NUMBER, Lexicon, home
from equipoise.pipeline.matching.numbering import numbered

# An entry's top bit says that its keyword has twins.
_HAS_TWINS = -1 << 63
_EDGES_PER_FILTER_WORD = 4


class Trie(NamedTuple):
    """The edges between the words of the keywords."""

    edges: Array
    # A Bloom filter of the edges, which stays in cache and turns away most pairs of words.
    filter: Array
    # Keywords with the same tokens, such as `Dog` and `dog` when case is ignored, form a list.
    twins: Array


def build(letters: Alphabet, data: Array, offsets: Array) -> tuple[Lexicon, Trie]:
    """Build the lexicon and the trie of the keywords in these Arrow buffers."""
    count = room = len(offsets) - 1
    while (found := numbered(letters, data, offsets, room + 4096))[0] < count:
        room = 2 * room + 4096
    _, lexicon, words = found
    edges = int(np.count_nonzero((words[1:] != 0) & (words[:-1] != 0)))
    trie = Trie(
        edges=np.zeros(2 * (2 * edges + 1), np.int64),
        filter=np.zeros(edges // _EDGES_PER_FILTER_WORD + 1, np.int64),
        twins=np.zeros(count + 1, np.int32),
    )
    entries = np.arange(len(lexicon.ends) - 1)
    _insert(words, offsets, entries, trie)
    lexicon.rows[2::3] = entries[lexicon.rows[2::3]]
    return lexicon, trie


@inner
def keyword_of(entry: int) -> int:
    """Return the number of the keyword that ends at an entry, plus one; 0 if none does."""
    return entry >> 32 & NUMBER >> 1


@inner
def edge_key(entry: int, word: int) -> int:
    """Return the key of the edge from an entry's node along a word."""
    return entry << 32 | word & NUMBER


@inner
def filter_bits(key: int, words: int) -> tuple[int, int]:
    """Return which word of the Bloom filter stands for an edge, and which two of its bits."""
    key *= GOLDEN
    return (key >> 40 & 0xFFFFFF) * words >> 24, 1 << (key >> 34 & 63) | 1 << (key >> 28 & 63)


@inner
def edge_home(edges: Array, key: int) -> int:
    """Return the place in `edges` at which the search for a key starts."""
    return 2 * home(key * GOLDEN, len(edges) >> 1)


@inner
def find_edge(edges: Array, key: int) -> int:
    """Find the start of the row that holds the edge, or of the free row where it would go."""
    row = edge_home(edges, key)
    while edges[unsigned(row)] != key and edges[unsigned(row)] != 0:
        row = row + 2 if row + 2 < len(edges) else 0
    return row


@kernel
def _insert(words: Array, offsets: Array, entries: Array, trie: Trie) -> None:
    """Add every keyword to the trie.

    `words` has each keyword's words and then a zero, and `entries` has the words' own nodes.
    """
    entries, trie = borrowed(entries), borrowed(trie)
    position = 0
    for keyword in range(len(offsets) - 1):
        table, place = entries, words[unsigned(position)] + 0
        position += place != 0
        while words[unsigned(position)]:
            key = edge_key(table[unsigned(place)], words[unsigned(position)] + 0)
            which, bits = filter_bits(key, len(trie.filter))
            trie.filter[unsigned(which)] |= bits
            table, place = trie.edges, find_edge(trie.edges, key) + 1
            table[unsigned(place - 1)] = key
            table[unsigned(place)] |= len(entries) + (place >> 1)
            position += 1
        position += 1
        if place and offsets[unsigned(keyword + 1)] > offsets[unsigned(keyword)]:
            entry = table[unsigned(place)]
            trie.twins[unsigned(keyword + 1)] = earlier = keyword_of(entry)
            table[unsigned(place)] = entry & NUMBER | keyword + 1 << 32 | _HAS_TWINS * (earlier > 0)
