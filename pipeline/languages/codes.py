"""One lower-case ISO 639 code for the many ways to write a language."""

import re
import unicodedata
from contextlib import suppress

# Without `--language`, all captions are of this one.
ANY_LANGUAGE = ""
UNDETERMINED = "und"

_BLANKS = {"", "unknown", "unk", "un", "none", "null", "nan", "n/a", "nolang", "other"}
# Withdrawn codes, the standard forms that NLLB and GlotLID name, and names that ISO qualifies.
_ALIASES = {
    "iw": "he",
    "in": "id",
    "ji": "yi",
    "jw": "jv",
    "mo": "ro",
    "fil": "tl",
    "cmn": "zh",
    "arb": "ar",
    "pes": "fa",
    "zsm": "ms",
    "swh": "sw",
    "ekk": "et",
    "lvs": "lv",
    "uzn": "uz",
    "azj": "az",
    "khk": "mn",
    "npi": "ne",
    "ory": "or",
    "greek": "el",
    "malay": "ms",
    "swahili": "sw",
    "nepali": "ne",
    "farsi": "fa",
    "mandarin": "zh",
    "cantonese": "yue",
    "punjabi": "pa",
}
_TAG = re.compile(r"([a-z]{2,3})(?:[-_.@][\w.@-]*)?")


def code_of(name: str | None) -> str | None:
    """`de` for `DE`, `de-AT`, `deu_Latn`, `ger` and `German`. None for what is no language."""
    name = unicodedata.normalize("NFKC", name or "").strip().lower().removeprefix("__label__")
    if name in _BLANKS:
        return UNDETERMINED
    name = tag[1] if (tag := _TAG.fullmatch(name)) else name.partition("(")[0].strip()
    if name in _ALIASES or name == UNDETERMINED or (tag and len(name) == 2):
        return _ALIASES.get(name, name)
    # Its tables take a while to load, and most pools never need them.
    from iso639 import Language, LanguageNotFoundError

    with suppress(LanguageNotFoundError):
        language = Language.match(name, strict_case=False)
        return language.part1 or _ALIASES.get(language.part3, language.part3)
    return None
