"""Tells words from ids, hashes, numbers and the parts of file names."""

import polars as pl

_LETTERS = r"\p{L}[\p{L}\p{M}']{0,39}"
# Such as `3d`, `mp3` and `1990s`. Anything longer with a digit in it is taken for an id.
_SHORT_NAME = r"\d\d?\p{L}|\d\p{L}\p{L}|\p{L}\d\d?|\p{L}\p{L}\d|\d{3}0s"
_FILE_PARTS = (
    *("jpe?g", "jfif", "png", "gif", "webp", "avif", "heic", "bmp", "tiff?", "svg", "psd", "eps"),
    *("img", "imgp", "cimg", "dsc[fn]?", "dcim", "pxl", "html?", "php", "aspx", "https?", "www"),
)
# Hexadecimal that happens to have no digit, and letters that nobody could say.
_HASH = "[a-f]{8,}|[bcdfghjkmnpqstvwxz]{5,}"


def is_word(token: pl.Expr) -> pl.Expr:
    return token.str.contains(f"^(?:{_LETTERS}|{_SHORT_NAME})$") & ~token.str.contains(
        f"^(?:{'|'.join([*_FILE_PARTS, _HASH])})$"
    )


def stands_alone(word: pl.Expr) -> pl.Expr:
    """A single letter is only ever part of a keyword, as in `t-shirt`. `狗` and `개` are words."""
    return (word.str.len_chars() > 1) | word.str.contains(r"[\p{Han}\p{Hangul}]")
