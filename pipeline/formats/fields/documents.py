"""JSON documents, as tar members and as lines: parsing them, and taking fields from them."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

import orjson

from equipoise.core.errors import InputError, quote
from equipoise.core.files import text
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import chats

# In order of preference, in any letter case.
CAPTION_NAMES = (
    *("caption", "captions", "text", "txt", "title", "alt_text", "alt", "description"),
    *("prompt", "caption_str", "sentence"),
)
# As --caption, where no field has this name: the name of the image's folder.
FOLDER_CAPTION = "folder"

_STRINGS = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?')
_BRACKETS = re.compile(rb"[\[\]{}]")


def parse(content: bytes, code_page: str | None = None) -> Any:
    """The document, or a ValueError that says what is wrong with it."""
    if len(content) > 2 * limits.JSON_DEPTH:
        _check_depth(content)
    try:
        return orjson.loads(content)
    except orjson.JSONDecodeError:
        pass
    # Python's own writer emits NaN and halves of surrogate pairs, which orjson refuses.
    try:
        return json.loads(text.decode_strictly(content, code_page))
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON ({error.msg}, at character {error.pos})") from None


def _check_depth(content: bytes) -> None:
    if content.count(b"[") + content.count(b"{") <= limits.JSON_DEPTH:
        return
    depth = 0
    for bracket in _BRACKETS.finditer(_STRINGS.sub(b"", content)):
        depth += 1 if bracket[0] in b"[{" else -1
        if depth > limits.JSON_DEPTH:
            raise ValueError(f"JSON nested deeper than the limit of {limits.JSON_DEPTH}")


def match_name(names: Iterable[str], wanted: Sequence[str], source: str) -> str | None:
    """The first wanted name that is present: spelled exactly, or else in one other letter case."""
    names = list(names)
    for name in wanted:
        if name in names:
            return name
        alike = [each for each in names if each.strip().lower() == name.lower()]
        if len(alike) > 1:
            raise InputError(
                f"{source}: {quote(alike[0])} and {quote(alike[1])} could both be {quote(name)}. "
                "Name one of them exactly, with --caption if it is the caption."
            )
        if alike:
            return alike[0]
    return None


def follow(value: Any, path: str) -> Any:
    """The value at a dotted path, or None. A path through a list is followed in each item."""
    if isinstance(value, dict):
        if path in value:
            return value[path]
        step, _, rest = path.partition(".")
        if step not in value:
            step = next((name for name in value if name.lower() == step.lower()), step)
        found = value.get(step)
        return follow(found, rest) if rest else found
    if isinstance(value, list):
        step, _, rest = path.partition(".")
        if not step.isdecimal():
            return [follow(item, path) for item in value]
        found = value[int(step)] if int(step) < len(value) else None
        return follow(found, rest) if rest else found
    return None


def field_names(documents: Iterable[Any]) -> list[str]:
    shapes = dict.fromkeys(tuple(each) for each in documents if isinstance(each, dict))
    return list(dict.fromkeys(name for shape in shapes for name in shape))


def as_text(value: Any) -> str | None:
    """A JSON value as a caption or key. Raises ValueError for one that is no kind of text."""
    if isinstance(value, str):
        # Half an emoji, left by a cut, cannot be stored as UTF-8.
        return value if value.isascii() else _without_surrogates(value)
    if value is None or value != value:
        return None
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value)
    raise ValueError(f"{quote(value)} is not text")


def _without_surrogates(value: str) -> str:
    return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def as_captions(value: Any) -> list[str | None]:
    """One caption for each pair that the value makes; an empty list still counts as one."""
    if not isinstance(value, list | dict):
        return [as_text(value)]
    if chats.is_chat(value):
        return [as_text(chats.first_answer(value))]
    return [as_text(item) for item in (value if isinstance(value, list) else [value])] or [None]
