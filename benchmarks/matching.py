"""Matching 500,000 keywords on one core, against four Aho-Corasick libraries."""

import gc
import os
import unicodedata

import ahocorasick_rs
import daachorse
import polars as pl
import regex

from benchmarks import data, peers
from benchmarks.harness import Row, median_seconds, require
from equipoise.pipeline import KeywordIndex

CAPTIONS = {"Flickr titles": 1_000_000, "CC3M": 300_000, "raw alt-text": 300_000}
RULES = ("metaclip", "words")
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}ー"
_LETTER = rf"[\p{{L}}--[{_UNSPACED}]]"
_TOKEN = regex.compile(
    rf"(?V1)(?:[[\p{{L}}\p{{N}}\p{{M}}]--[{_UNSPACED}]]|(?<={_LETTER})'(?={_LETTER}))+|\S"
)


def measure() -> list[Row]:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    # The peers make a set per caption, and the collector's passes over those would slow them.
    gc.disable()
    keywords = data.keywords()
    indexes = {rule: KeywordIndex(keywords, rule) for rule in RULES}
    builds = median_seconds(
        {"peer": lambda: peers.automaton(keywords)}
        | {rule: lambda rule=rule: KeywordIndex(keywords, rule) for rule in RULES}
    )
    rivals = _Rivals(keywords)
    rows = [row for name in CAPTIONS for row in _compare(name, keywords, indexes, rivals)]
    slower = max(builds[rule] for rule in RULES)
    detail = f"{slower:.2f} s, {builds['peer']:.2f} s"
    return [
        *rows,
        Row("Building the index", "pyahocorasick", builds["peer"] / slower, "×", detail),
    ]


class _Rivals:
    """Each gets captions in the form that suits it, and gives the set of keywords in each."""

    def __init__(self, keywords: list[str]) -> None:
        self.patterns = pl.Series([f" {keyword} " for keyword in keywords])
        self.classic = peers.automaton(keywords)
        self.rust = ahocorasick_rs.AhoCorasick(self.patterns.to_list())
        self.double_array = daachorse.CharwiseDoubleArrayAhoCorasick(self.patterns.to_list())

    def spaced(self, captions: pl.Series) -> pl.Series:
        return pl.select(peers.spaced_column(pl.lit(captions))).to_series()

    def ahocorasick_rs(self, captions: pl.Series) -> list[set[int]]:
        find = self.rust.find_matches_as_indexes
        return [{hit[0] for hit in find(text, True)} for text in self.spaced(captions).to_list()]

    def daachorse(self, captions: pl.Series) -> list[set[int]]:
        find = self.double_array.find_overlapping
        return [{hit[2] for hit in find(text)} for text in self.spaced(captions).to_list()]

    def polars(self, captions: pl.Series) -> pl.Series:
        """Spared the work of removing repeats, and of turning its strings into numbers."""
        return self.spaced(captions).str.extract_many(self.patterns.implode(), overlapping=True)


def _compare(name: str, keywords: list[str], indexes: dict, rivals: _Rivals) -> list[Row]:
    captions = data.varied_captions(name, CAPTIONS[name])
    as_list, as_arrow = captions.to_list(), captions.to_arrow()
    _check(captions.head(100_000), keywords, indexes, rivals)
    seconds = median_seconds(
        {rule: lambda rule=rule: indexes[rule].match(as_arrow) for rule in RULES}
        | {
            "pyahocorasick": lambda: peers.match(rivals.classic, as_list),
            "ahocorasick_rs": lambda: rivals.ahocorasick_rs(captions),
            "daachorse": lambda: rivals.daachorse(captions),
            "polars": lambda: rivals.polars(captions),
            "polars build": lambda: rivals.polars(captions.head(2)),
        }
    )
    seconds["polars"] -= seconds["polars build"]
    fastest = min(("polars", "ahocorasick_rs", "daachorse"), key=seconds.get)
    return [
        Row(
            f"Matching {name}, `{rule}`",
            peer if peer != fastest else f"{peer}, the fastest of three",
            seconds[peer] / seconds[rule],
            "×",
            ", ".join(f"{len(captions) / seconds[each] / 1e6:.2f}M/s" for each in (rule, peer)),
        )
        for rule in RULES
        for peer in ("pyahocorasick", fastest)
    ]


def _check(captions: pl.Series, keywords: list[str], indexes: dict, rivals: _Rivals) -> None:
    def sets(rule: str) -> list[set[int]]:
        return [set(row) for row in indexes[rule].match(captions).tolil().rows]

    numbers = {pattern: number for number, pattern in enumerate(rivals.patterns)}
    results = [
        peers.match(rivals.classic, captions),
        rivals.ahocorasick_rs(captions),
        rivals.daachorse(captions),
        [{numbers[pattern] for pattern in row} for row in rivals.polars(captions).to_list()],
    ]
    require(results == [sets("metaclip")] * 4, "all find the same keywords under `metaclip`")

    # No peer has the `words` rule, so its check cuts the tokens in Python first.
    def tokens(text: str) -> str:
        return " ".join(_TOKEN.findall(unicodedata.normalize("NFC", text).replace("’", "'")))

    spelled = [tokens(keyword) for keyword in keywords]
    built = peers.automaton(spelled)
    expected = [
        {spelled[number] for _, number in built.iter(f" {tokens(text)} ")} for text in captions
    ]
    require(
        expected == [{spelled[number] for number in row} for row in sets("words")],
        "`words` is right",
    )
