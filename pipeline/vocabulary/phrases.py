"""Pairs of words that belong together, by normalised pointwise mutual information."""

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.pipeline.matching.alphabet import UNSPACED
from equipoise.pipeline.vocabulary.concepts import stands_alone

# What a token is numbered if it is none of the words.
OTHER, HYPHEN = -1, -2
LEAST_ASSOCIATION = 0.5


def pair_keys(words: Array) -> Array:
    """A key for each two words in a row, or with a hyphen between them."""
    words, is_word = words.astype(np.int64), words >= 0
    adjacent = np.flatnonzero(is_word[:-1] & is_word[1:])
    joined = np.flatnonzero(is_word[:-2] & (words[1:-1] == HYPHEN) & is_word[2:])
    return np.concatenate(
        [
            words[adjacent] << 32 | words[adjacent + 1] << 1,
            words[joined] << 32 | words[joined + 2] << 1 | 1,
        ]
    )


def parts_of(keys: Array) -> tuple[Array, Array, Array]:
    """The first word, the second, and whether a hyphen joins them."""
    return keys >> 32, (keys & 0xFFFFFFFF) >> 1, keys & 1 == 1


def association(together: Array, first: Array, second: Array) -> Array:
    """`log(p(ab) / (p(a) p(b))) / −log p(ab)`: 0 if words meet by chance, 1 if never apart."""
    return np.asarray(np.log(together / (first * second)) / -np.log(np.minimum(together, 0.5)))


def spelled_out(keys: Array, words: pl.Series) -> pl.Series:
    """Null for a pair that is no phrase: one word twice, or a lone letter and a word."""
    firsts, seconds, has_hyphen = parts_of(keys)
    pairs = pl.DataFrame({"a": words.gather(firsts), "b": words.gather(seconds), "-": has_hyphen})
    a, b, hyphen = map(pl.col, pairs.columns)
    is_unspaced = a.str.contains(f"[{UNSPACED}]$") & b.str.contains(f"^[{UNSPACED}]")
    gap = (
        pl.when(hyphen).then(pl.lit("-")).when(is_unspaced).then(pl.lit("")).otherwise(pl.lit(" "))
    )
    is_phrase = (a != b) & (hyphen | (stands_alone(a) & stands_alone(b)))
    return pairs.select(pl.when(is_phrase).then(a + gap + b)).to_series()
