"""What a table's cell may hold besides plain text: an image, its path, or a list spelled out."""

import ast
import base64
import binascii
import json
import re
import warnings
from contextlib import suppress
from typing import Any

from equipoise.pipeline.formats.fields import chats, images

BLANKS = ("", "na", "n/a", "nan", "null", "none", "<na>", "-", "[]", "\\n")
_LONGEST_BLANK = 16
_DATA_URL = re.compile(r"data:image/[^,]{0,80};base64,")
_BASE64_START = re.compile(r"[\w+/-]{32}", re.ASCII)
_URL_SAFE = str.maketrans("-_", "+/", "\r\n")
# Flickr8k numbers the captions of an image after its name: `1.jpg#0`.
_NUMBERED = re.compile(rf"(?i)(\.(?:{'|'.join(images.EXTENSIONS)}))(?:\.\d)?#[\w#]*$")
_LITERAL = r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'"""
_LIST = re.compile(rf"\s*\[\s*(?:(?:{_LITERAL})\s*,?\s*)*+\]\s*")


def without_number(path: str) -> str:
    return _NUMBERED.sub(r"\1", path) if "#" in path else path


def names_image(cell: str) -> bool:
    return "." in cell and images.is_image_name(without_number(cell))


def is_web_link(path: str) -> bool:
    return path.lower().startswith(("http://", "https://", "ftp://", "//", "data:"))


def is_base64_image(cell: str) -> bool:
    if _DATA_URL.match(cell):
        return True
    start = _BASE64_START.match(cell)
    return bool(start and images.is_image(base64.b64decode(start[0].translate(_URL_SAFE))))


def as_list(cell: str) -> list[str] | None:
    """Strings in brackets, as JSON, Python and NumPy write them."""
    if not _LIST.fullmatch(cell):
        return None
    with suppress(ValueError):
        return list(json.loads(cell))
    with suppress(ValueError, SyntaxError), warnings.catch_warnings(action="ignore"):
        return [ast.literal_eval(literal) for literal in re.findall(_LITERAL, cell)]
    return None


def is_blank(value: Any) -> bool:
    """Check whether a cell holds nothing: no text, a word for a missing value, or only such."""
    if isinstance(value, str):
        return len(value) <= _LONGEST_BLANK and value.strip().lower() in BLANKS
    if isinstance(value, list | dict):
        return all(map(is_blank, value.values() if isinstance(value, dict) else value))
    return value is None or value == b"" or value != value


def spelled_out(cell: Any) -> Any:
    """Return the list of captions or the conversation that a cell spells out, or else the cell."""
    if not (isinstance(cell, str) and cell.lstrip().startswith("[")):
        return cell
    if (items := as_list(cell)) is not None:
        return items
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            with warnings.catch_warnings(action="ignore"):
                parsed = parse(cell) if "{" in cell[:16] else None
            return parsed if chats.is_chat(parsed) else cell
    return cell


def images_in(value: Any) -> list[bytes | str]:
    """The bytes or the path of each. Hugging Face's struct may hold either."""
    if isinstance(value, str) and value.startswith("["):
        value = as_list(value) or value
    if isinstance(value, list):
        return [image for item in value if not isinstance(item, list) for image in images_in(item)]
    if isinstance(value, dict):
        inside = (each for each in value.values() if isinstance(each, bytes))
        value = value.get("bytes") or next(filter(images.is_image, inside), value.get("path"))
    if isinstance(value, bytes) and is_base64_image(value[:128].decode("latin-1")):
        value = value.decode("latin-1")
    if isinstance(value, str):
        value = value.strip()
        if is_base64_image(value):
            with suppress(binascii.Error, ValueError):
                digits = value.rpartition(",")[2].translate(_URL_SAFE).rstrip("=")
                return [base64.b64decode(digits + "=" * (-len(digits) % 4), validate=True)]
    return [value] if value and isinstance(value, str | bytes) else []
