"""What each rule makes of each character, as flat tables for the kernels."""

from functools import cache
from typing import NamedTuple

import numpy as np
import regex

from equipoise.core.compiled import Array, offsets_of, readonly

WORDS, METACLIP, SUBSTRING = range(3)
RULES = {"words": WORDS, "metaclip": METACLIP, "substring": SUBSTRING}

# Two neighbours are of one token if each holds on to the other, or if one is an apostrophe
# between letters.
SOLID, HOLDS_LEFT, HOLDS_RIGHT, ALPHABETIC, APOSTROPHE = (1 << bit for bit in range(5))
# Kinds of character, as sets of those flags.
SPACE, SINGLE, RUN = 0, SOLID, SOLID | HOLDS_LEFT | HOLDS_RIGHT
LETTER = RUN | ALPHABETIC
METACLIP_PUNCTUATION = ",.;:?!`"
CODE_POINTS = 0x110000
# No character past this one has a case.
REWRITTEN_BELOW = 0x20000

# Case folding respells these, though they are in lower case already.
UNFOLDED = "ßς"

UNSPACED = (
    r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
    # Length, voicing and repeat marks, which Unicode files under no one script.
    "\u3006\u3031-\u3035\u3099\u309a\u30fc\uff70\uff9e\uff9f"
)


class Alphabet(NamedTuple):
    rule: int
    ignore_case: bool
    # By code point under `words`, by byte under the other rules.
    kinds: Array
    # Code point c becomes `rewrites[rewrite_offsets[r - 1]:rewrite_offsets[r]]`, where
    # `r = rewrite_of[c]`; r = 0 leaves it as it is.
    rewrite_of: Array
    rewrite_offsets: Array
    rewrites: Array


@cache
def alphabet(rule: str, ignore_case: bool, *, for_keywords: bool = False) -> Alphabet:
    rewritten = _case_folds() if ignore_case else {}
    if rule == "words":
        kinds, rewritten = _word_kinds(), {**rewritten, "’": "'"}
    elif rule == "substring":
        kinds = np.full(256, SINGLE, np.uint8)
    else:
        kinds = np.full(256, RUN, np.uint8)
        # MetaCLIP spaces out captions only, which is why `St. Louis` can never match.
        kinds[list(b" " if for_keywords else b" \t\r\n")] = SPACE
        kinds[list(b"" if for_keywords else METACLIP_PUNCTUATION.encode())] = SINGLE
    return _as_tables(rule, ignore_case, kinds, rewritten)


@cache
def counting_alphabet() -> Alphabet:
    """That of `words` in lower case, for text in which every script has been given spaces."""
    rewritten = {each: new for each, new in _case_folds().items() if each not in UNFOLDED}
    return _as_tables("words", True, _word_kinds(False), {**rewritten, "’": "'"})


def _as_tables(rule: str, ignore_case: bool, kinds: Array, rewritten: dict[str, str]) -> Alphabet:
    rewrite_of = np.zeros(REWRITTEN_BELOW if rewritten else 0, np.uint16)
    rewrite_of[[ord(character) for character in rewritten]] = np.arange(1, len(rewritten) + 1)
    encoded = [text.encode() for text in rewritten.values()]
    offsets = offsets_of(np.array([len(text) for text in encoded], np.int64))
    tables = (kinds, rewrite_of, offsets, np.frombuffer(b"".join(encoded), np.uint8))
    return Alphabet(RULES[rule], ignore_case, *map(readonly, tables))


@cache
def changed_by_nfc() -> Array:
    """By code point: whether text that holds it might not be in NFC."""
    return _table_of(r"[\p{NFC_QC=N}\p{NFC_QC=M}\P{ccc=0}]")


@cache
def unspaced() -> Array:
    """By code point: whether it is of a script that has no spaces between its words."""
    return _table_of(f"[{UNSPACED}]")


def _table_of(characters: str) -> Array:
    table = np.zeros(REWRITTEN_BELOW + 0x10000, np.bool_)
    _mark(table, characters, True)
    return readonly(table)


@cache
def _word_kinds(splits_unspaced: bool = True) -> Array:
    kinds = np.full(CODE_POINTS, SINGLE, np.uint8)
    # Planes 2 and 3 hold only Han. Above them, only the variation selectors are not SINGLE.
    lower_planes = kinds[:0x20000]
    _mark(lower_planes, r"[\p{N}\p{M}]", RUN)
    _mark(lower_planes, r"\p{L}", LETTER)
    if splits_unspaced:
        _mark(lower_planes, f"[{UNSPACED}]", SINGLE)
    # Tags and file names write `long_hair` for `long hair`.
    _mark(lower_planes, r"[\p{White_Space}_]", SPACE)
    kinds[0xE0100:0xE01F0] = RUN
    kinds[ord("'")] |= APOSTROPHE
    return kinds


def _case_folds() -> dict[str, str]:
    cased = regex.findall(r"\p{Cased}", _first_characters(REWRITTEN_BELOW))
    return {each: each.casefold() for each in cased if each.casefold() != each}


def _first_characters(count: int) -> str:
    return np.arange(count, dtype="<u4").tobytes().decode("utf-32-le", "surrogatepass")


def _mark(table: Array, characters: str, value: int) -> None:
    for run in regex.finditer(characters + "+", _first_characters(len(table))):
        table[run.start() : run.end()] = value
