"""The words of texts in any script, in lower case."""

from collections.abc import Iterator

import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.pipeline.formats.fields.cleaning import MARKER
from equipoise.pipeline.matching.alphabet import UNSPACED, counting_alphabet, unspaced
from equipoise.pipeline.matching.index import composed, rewrite_rows_holding
from equipoise.pipeline.matching.numbering import number_tokens

_NO_WORDS = rf"(?:https?://|www\.)[!-~]+|{MARKER}"
_SEGMENTED_AT_ONCE = 1000


def number_words(texts: pa.Array) -> Iterator[tuple[pa.Array, Array]]:
    """As `number_tokens`, but that a script without spaces gives whole words, and a link none."""
    texts = rewrite_rows_holding(
        composed(_without_links_and_markers(texts)), unspaced(), _with_spaces
    )
    return number_tokens(counting_alphabet(), texts)


def _without_links_and_markers(texts: pa.Array) -> pa.Array:
    series = pl.Series(texts)
    if not series.str.contains(_NO_WORDS).any():
        return texts
    # The dot keeps the words on either side from making a phrase.
    return one_array(series.str.replace_all(_NO_WORDS, ".").to_arrow().cast(pa.large_string()))


def _with_spaces(texts: pl.Series) -> pl.Series:
    """ICU has dictionaries of Chinese, Japanese, Thai, Lao, Khmer and Burmese."""
    from icu4py.breakers import WordBreaker

    texts = texts.str.replace_all("\n", " ").str.replace_all(f"[{UNSPACED}]+", " ${0} ")
    spaced: list[str] = []
    for start in range(0, len(texts), _SEGMENTED_AT_ONCE):
        lines = "\n".join(texts.slice(start, _SEGMENTED_AT_ONCE))
        spaced += " ".join(WordBreaker(lines, "en")).split("\n")
    return pl.Series(spaced)
