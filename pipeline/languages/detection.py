"""Detects languages with py3langid's model, and settles unsure captions by what the pool holds."""

from collections.abc import Callable

import numpy as np
import polars as pl

from equipoise.pipeline.languages.codes import UNDETERMINED
from equipoise.pipeline.languages.identifier import load_identifier

# Names what decides the guesses, so that stored ones of another model are not mixed with them.
DETECTOR = "py3langid 0.4"

# A caption is too short to tell the first four from the standard written language. The next three
# are named as `code_of` names them, and `zxx` means that a text is in no language.
_RENAMED = {
    "wuu": "zh",
    "yue": "zh",
    "ary": "ar",
    "arz": "ar",
    "fuv": "ff",
    "gug": "gn",
    "kik": "ki",
    "zxx": UNDETERMINED,
}
# The model's languages that are not written in Latin letters, though it finds them in brand names.
_NEVER_LATIN = (
    "am ar as ba be bg bn dz el fa grc gu hbo he hi hy ja ka kk km kn ko ky lo mk ml mn mr my ne "
    "or pa ps ru sa sdh si ta te tg th ug uk ur uzs zh"
)
# The model takes all languages to be about equally common. On the web, these are far more so.
_PRIOR_ODDS = {
    "en": 15,
    **dict.fromkeys(
        [
            "ar",
            "de",
            "es",
            "fa",
            "fr",
            "hi",
            "id",
            "it",
            "ja",
            "ko",
            "nl",
            "pl",
            "pt",
            "ru",
            "tr",
            "vi",
            "zh",
        ],
        10,
    ),
}
_CHARACTERS, _GUESSES, _AT_ONCE = 200, 4, 1 << 13

_SURE, _DOUBTFUL, _LEAST_CHANCE = 0.9, 0.5, 0.02
_RARE_SHARE = 0.01

_GUESS = pl.Schema({"row": pl.UInt32, "language": pl.String, "chance": pl.Float64})
_ROW, _LANGUAGE, _CHANCE = map(pl.col, _GUESS)

# For a table of `row` and `language`: whether each caption matches a keyword of that language.
Matcher = Callable[[pl.DataFrame], pl.Series]


def guess(captions: pl.Series) -> pl.DataFrame:
    """A few rows for each caption, likeliest first: `row`, `language`, `chance`, `is_latin`."""
    # Titles in capitals would all look alike to the model.
    texts = captions.str.head(_CHARACTERS).str.to_lowercase().str.replace_all(r"[\n\r_]", " ")
    parts = (_predict(texts, start) for start in range(0, len(texts), _AT_ONCE))
    found = pl.concat([pl.DataFrame(schema=_GUESS), *parts])
    is_latin = pl.lit(~texts.str.contains(r"[\p{L}--\p{Latin}]")).gather(_ROW)
    is_impossible = is_latin & _LANGUAGE.is_in(_NEVER_LATIN.split())
    found = found.with_columns(
        language=pl.when(is_impossible).then(pl.lit(UNDETERMINED)).otherwise(_LANGUAGE),
        chance=_CHANCE * ~is_impossible,
    )
    return (
        found.group_by("row", "language")
        .agg(_CHANCE.sum())
        .sort("row", "chance", "language", descending=[False, True, False])
        .with_columns(is_latin=is_latin)
    )


def _predict(texts: pl.Series, start: int) -> pl.DataFrame:
    identifier = load_identifier()
    codes = pl.Series(identifier.codes).replace(_RENAMED)
    odds = np.array([_PRIOR_ODDS.get(code, 1) for code in identifier.codes], np.float32)
    chances = identifier.probabilities(texts.slice(start, _AT_ONCE)) * odds
    chances /= chances.sum(1, keepdims=True)
    # The likeliest language is always a guess, so that each caption has one.
    least = np.minimum(chances.max(1, keepdims=True), _LEAST_CHANCE)
    rows, columns = np.nonzero(chances >= least)
    found = pl.DataFrame([rows + start, codes[columns], chances[rows, columns]], _GUESS)
    return found.filter(_CHANCE.rank("ordinal", descending=True).over("row") <= _GUESSES)


def count_sure(guesses: pl.DataFrame) -> pl.DataFrame:
    """By `language` and `is_latin`: the `pairs` of which the model is sure."""
    return guesses.filter(_CHANCE >= _SURE).group_by("language", "is_latin").len("pairs")


def settle(guesses: pl.DataFrame, sure: pl.DataFrame, matches: Matcher | None = None) -> pl.Series:
    """Each caption's language, given the whole pool's `count_sure`.

    An unsure guess is weighed by the root of its language's sure captions, and the pool's usual
    language always has a small chance. Where doubt remains, a language whose list matches wins.
    """
    best = guesses.filter(_ROW.is_first_distinct())
    unsure = best.filter(_CHANCE < _SURE)
    if unsure.is_empty():
        return best["language"]
    usual = sure.sort("is_latin", "pairs", "language", descending=True)["language"]
    # The runners-up have no chance, so they can win only by their lists.
    chances = (_LEAST_CHANCE, 0.0, 0.0)
    fallbacks = [
        unsure.with_columns(language=pl.lit(code), chance=chance * pl.col("is_latin"))
        for code, chance in zip(usual, chances, strict=False)
    ]
    candidates = (
        pl.concat([guesses.filter(_ROW.is_in(unsure["row"].implode())), *fallbacks])
        .join(sure.group_by("language").agg(pl.col("pairs").sum()), "language", "left")
        .with_columns(pl.col("pairs").fill_null(0))
        .with_columns(score=_CHANCE * (pl.col("pairs") + 0.1).sqrt())
        .sort("row", "score", "language", descending=[False, True, False])
    )
    chosen = [candidates]
    if matches:
        is_rare = pl.col("pairs").first() < _RARE_SHARE * int(sure["pairs"].sum())
        doubtful = candidates.filter(((_CHANCE.max() < _DOUBTFUL) | is_rare).over("row"))
        chosen.insert(0, doubtful.filter(matches(doubtful)))
    settled = pl.concat(chosen).filter(_ROW.is_first_distinct())
    return best["language"].scatter(settled["row"], settled["language"])
