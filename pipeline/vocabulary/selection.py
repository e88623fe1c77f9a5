"""Which of a language's words and phrases make its list."""

from collections.abc import Sequence

import polars as pl

from equipoise.pipeline.matching.alphabet import UNFOLDED
from equipoise.pipeline.vocabulary.concepts import stands_alone
from equipoise.pipeline.vocabulary.config import USUAL_MIN_COUNT

_COVERAGE = 0.75
_PHRASE_SHARE = 0.2


def least_count(occurrences: Sequence[int]) -> int:
    """The usual one, or in little text the highest at which the list still covers most of it.

    `occurrences[c]` is of the words that occur c times; the last is of all commoner ones too.
    """
    counts = range(1, USUAL_MIN_COUNT + 1)
    return max(c for c in counts if sum(occurrences[c:]) >= _COVERAGE * sum(occurrences))


def commonest(counted: pl.DataFrame, size: int) -> pl.DataFrame:
    """Of `language`, `keyword` and `count`: the first `size` rows of each language."""
    ranked = counted.sort("language", "count", "keyword", descending=[False, True, False])
    return ranked.filter(pl.int_range(pl.len()).over("language") < size)


def make_list(words: pl.Series, phrases: pl.Series, size: int) -> pl.Series:
    """Both are commonest first. Where they do not all fit, phrases get a fifth of the room."""
    words = words.to_frame("word").filter(stands_alone(pl.col("word"))).to_series()
    phrases = phrases.head(max(size - len(words), int(_PHRASE_SHARE * size)))
    return without_repeats(pl.concat([words.head(size - len(phrases)), phrases]))


def without_repeats(keywords: pl.Series) -> pl.Series:
    """Keep one of `straße` and `strasse`, or of `a_b` and `a b`, since both would match."""
    folds = [letter.casefold() for letter in UNFOLDED]
    folded = (
        keywords.str.normalize("NFC").str.to_lowercase().str.replace_many(list(UNFOLDED), folds)
    )
    folded = folded.str.replace_all("_", " ", literal=True)
    return keywords.filter(folded.is_first_distinct()).alias("keyword")
