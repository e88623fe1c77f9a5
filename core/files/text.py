"""Text as people save it: UTF-8, UTF-16 or UTF-32 with or without a mark, or a code page."""

import codecs
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from equipoise.core.errors import EncodingError, InputError
from equipoise.core.files import storage

Chunks = Callable[[], Iterable[bytes]]

MAX_SETTINGS_BYTES = 1 << 20
GUESSED_CODE_PAGE = "cp1252"

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Western text keeps to these bytes and never has three such letters in a row. Central European,
# Turkish, Cyrillic, Asian and Mac text soon breaks one of the rules; so does UTF-8 gone wrong.
_WESTERN = "àáâãäåçèéêëíîïñóôõöùúûüßœÀÁÂÄÅÇÈÉÊÍÑÓÖÚÜ‘’“”–—…•€£°©®™«»¡·×½\xa0".encode("cp1252")
_NOT_WESTERN = re.compile(
    b"[^\x00-\x7f" + _WESTERN + b"]|[\xc0-\xff]{3}|[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}"
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:4096:2], head[1:4096:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > max(len(zeros) // 8, 8 * others.count(0)):
            return encoding
    return None


def detect_encoding(chunks: Chunks, name: str, code_page: str | None) -> str:
    """The encoding of the whole text. `code_page` is the user's word on unmarked non-UTF-8."""
    head = next(iter(chunks()), b"")
    if marked := marked_encoding(head):
        return marked
    try:
        for _ in utf8_chunks(chunks(), "utf-8", name):
            pass
    except EncodingError as error:
        if code_page:
            return code_page
        if any(_NOT_WESTERN.search(chunk) for chunk in chunks()):
            raise EncodingError(
                error.problem,
                "If the file is in a code page, name it: --encoding cp1252, cp1251, shift_jis, …",
            ) from None
        return GUESSED_CODE_PAGE
    return "utf-8"


def guess_warning(name: str, encoding: str, code_page: str | None) -> list[str]:
    if encoding != GUESSED_CODE_PAGE or code_page:
        return []
    return [f"{name} is not UTF-8 and was read as Windows-1252. If that is wrong, pass --encoding."]


def utf8_chunks(chunks: Iterable[bytes], encoding: str, name: str) -> Iterator[bytes]:
    """The text as UTF-8, without the byte-order marks at its start."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line, at_start = 1, True
    try:
        for chunk in chunks:
            # Pure ASCII is the common case, and needs no round trip.
            if not (encoding == "utf-8" and chunk.isascii() and not decoder.getstate()[0]):
                text = decoder.decode(chunk)
                chunk = (text.lstrip("\ufeff") if at_start else text).encode()
            at_start = False
            line += chunk.count(b"\n")
            yield chunk
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        line += error.object[: error.start].count(b"\n")
        raise EncodingError(
            f"{name}, line {line}: byte 0x{error.object[error.start]:02x} is not valid {encoding}."
        ) from None
    except UnicodeError as error:
        raise EncodingError(f"{name}: not valid {encoding} ({error}).") from None


def decode(content: bytes, name: str, code_page: str | None = None) -> tuple[str, list[str]]:
    """A small file's text, and a warning if its encoding had to be guessed."""
    encoding = detect_encoding(lambda: [content], name, code_page)
    text = b"".join(utf8_chunks([content], encoding, name)).decode()
    return text, guess_warning(name, encoding, code_page)


def read_toml(location: str) -> dict[str, Any]:
    file = storage.stat(storage.absolute(location))
    if file is None:
        raise InputError(f"{location}: no such file.")
    if file.size > MAX_SETTINGS_BYTES:
        raise InputError(f"{location}: a file of options is limited to 1 MiB.")
    content = storage.read_bytes(file.url)
    # TOML is defined as Unicode, so a code page is never guessed.
    text = b"".join(utf8_chunks([content], marked_encoding(content) or "utf-8", location)).decode()
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{location}: not valid TOML: {error}.") from error


def decode_strictly(content: bytes, code_page: str | None) -> str:
    """A text too short to guess the code page of. Raises ValueError with the cause."""
    if content.isascii() and 0 not in content:
        return content.decode()
    for encoding in filter(None, (marked_encoding(content) or "utf-8", code_page)):
        with suppress(UnicodeError):
            return content.decode(encoding).lstrip("\ufeff")
    if code_page:
        raise ValueError(f"neither UTF-8 nor {code_page}")
    raise ValueError("not UTF-8; if it is in a code page, name that with --encoding, as in cp1252")


def storable(text: str) -> str:
    """With escapes for what UTF-8 cannot hold, such as the bytes of a path in another encoding."""
    return text.encode(errors="backslashreplace").decode()
