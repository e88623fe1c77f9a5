"""One lower-case ISO 639 code for the many ways to write a language."""

import re
import unicodedata
from contextlib import suppress

# Without `--language`, all captions are of this one.
ANY_LANGUAGE = ""
UNDETERMINED = "und"

_BLANKS = {"", "unknown", "unk", "un", "none", "null", "nan", "n/a", "nolang", "other"}
# Other names of each code. They are withdrawn codes; the standard forms of macrolanguages, which
# NLLB and GlotLID name; and English names that ISO qualifies or spells otherwise.
_OTHER_NAMES = {
    "ak": "tw",
    "ar": "arb",
    "ay": "ayr",
    "az": "azj azeri",
    "bho": "bh",
    "bn": "bangla",
    "cr": "cwd",
    "el": "greek",
    "et": "ekk",
    "fa": "pes prs farsi",
    "ff": "fuc fuv",
    "gn": "gug",
    "he": "iw",
    "id": "in",
    "ik": "esk",
    "iu": "ike",
    "jv": "jw",
    "kg": "kng",
    "kr": "knc",
    "ku": "kmr kurmanji",
    "kv": "kpv",
    "ky": "kyrgyz",
    "lv": "lvs",
    "mg": "plt",
    "mn": "khk",
    "ms": "zsm zlm malay",
    "ne": "npi nepali",
    "no": "nb bokmål bokmal",
    "oj": "ojg",
    "om": "gaz",
    "or": "ory oriya odia",
    "pa": "punjabi",
    "ps": "pbt pbu pashto",
    "qu": "quy quz",
    "ro": "mo mol moldovan",
    "sc": "src",
    "si": "sinhalese",
    "sl": "slovene",
    "sq": "als",
    "sw": "swh swahili",
    "tl": "fil",
    "ug": "uyghur",
    "uz": "uzn",
    "yi": "ji ydd",
    "yue": "cantonese",
    "za": "zyb",
    "zh": "cmn mandarin",
}
_ALIASES = {name: code for code, names in _OTHER_NAMES.items() for name in names.split()}
_TAG = re.compile(r"([a-z]{2,3})(?:[-_.@][\w.@-]*)?")
_COMPARISON = re.compile(
    r"""(?i)(?<![\w.'])"?language"?\s*(?:(?:==?|!=|<>)\s*'[^']*'|(?:not\s+)?in\s*\([^()]*\))"""
)


def code_of(name: str | None) -> str | None:
    """`de` for `DE`, `de-AT`, `deu_Latn`, `ger` and `German`. None for what is no language."""
    name = unicodedata.normalize("NFKC", name or "").strip().lower().removeprefix("__label__")
    if name in _BLANKS:
        return UNDETERMINED
    if name == "als":
        # Wikipedia, fastText and MetaCLIP 2 mean Alemannic. With a script it is ISO's Albanian.
        return "gsw"
    name = tag[1] if (tag := _TAG.fullmatch(name)) else name.partition("(")[0].strip()
    if name in _ALIASES or name == UNDETERMINED or (tag and len(name) == 2):
        return _ALIASES.get(name, name)
    # Its tables take a while to load, and most pools never need them.
    from iso639 import Language, LanguageNotFoundError

    with suppress(LanguageNotFoundError):
        language = Language.match(name, strict_case=False)
        code: str = language.part1 or language.part3
        return _ALIASES.get(code, code)
    return None


def with_codes(sql: str) -> str:
    """Write as its code each language that some SQL compares the column `language` with."""

    def as_code(literal: re.Match[str]) -> str:
        return f"'{code_of(literal[1]) or literal[1]}'"

    return _COMPARISON.sub(lambda each: re.sub("'([^']*)'", as_code, each[0]), sql)
