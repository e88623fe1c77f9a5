"""Walks a JSON document of any size, holding one value at a time.

Values go through Python's own decoder, since streaming libraries refuse the NaN that it writes.
"""

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from equipoise.pipeline import limits

_SPACE = re.compile(r"[ \t\r\n\ufeff\x1a]*")
_OBJECTS = re.compile(r"\[\s*\{")
_STEP = 1 << 20
_LOOKAHEAD = 4 << 10


class JsonError(ValueError):
    """Text that is not JSON. The message opens with its line."""


class TooLargeError(JsonError):
    """One value is over the limit for a record."""


class JsonStream:
    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = codecs.iterdecode(chunks, "utf-8", "surrogateescape")
        self._decode = json.JSONDecoder().raw_decode
        self._text, self._at, self._line, self._has_ended = "", 0, 1, False

    def peek(self) -> str:
        """The next character that is not white space; empty at the end."""
        while True:
            self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._has_ended or len(self._text) - self._at > _LOOKAHEAD:
                return self._text[self._at : self._at + 1]
            self._extend(_STEP)

    def opens_list_of_objects(self) -> bool:
        return self.peek() == "[" and _OBJECTS.match(self._text, self._at) is not None

    def value(self) -> tuple[Any, str]:
        """The next value, and its text on one line."""
        self.peek()
        while True:
            held = len(self._text) - self._at
            try:
                value, end = self._decode(self._text, self._at)
                break
            except json.JSONDecodeError as error:
                # Only a string can be cut far from the end of what is held.
                is_cut = error.pos > len(self._text) - _LOOKAHEAD or "Unterminated" in error.msg
                if self._has_ended or not is_cut:
                    raise self.error(error.msg.removesuffix(" at"), error.pos) from None
            except (RecursionError, ValueError) as error:
                raise self.error(f"nested too deep, or a number too long: {error}") from None
            if held > limits.RECORD_BYTES:
                limit = limits.show(limits.RECORD_BYTES)
                raise TooLargeError(
                    f"{self._place(self._at)}: one item is over the limit of {limit}"
                )
            self._extend(min(held, limits.RECORD_BYTES - held) + _STEP)
        text, self._at = self._text[self._at : end], end
        return value, text.replace("\n", "").replace("\r", "")

    def items(self) -> Iterator[tuple[Any, str]]:
        """The values of the array that opens here."""
        return (self.value() for _ in self._parts("]"))

    def members(self) -> Iterator[str]:
        """The names of the object that opens here. The caller takes each one's value."""
        for _ in self._parts("}"):
            if self.peek() != '"':
                raise self.error("Expecting a name in double quotes")
            name, _text = self.value()
            self._expect(":")
            yield name

    def error(self, problem: str, at: int | None = None) -> JsonError:
        return JsonError(
            f"{self._place(self._at if at is None else at)}: not valid JSON ({problem})"
        )

    def _place(self, at: int) -> str:
        line = self._line + self._text.count("\n", 0, at)
        return f"line {line:,}"

    def _parts(self, closing: str) -> Iterator[None]:
        self.peek()
        self._at += 1
        if self.peek() != closing:
            yield
            while self.peek() == ",":
                self._at += 1
                yield
        self._expect(closing)

    def _expect(self, mark: str) -> None:
        if (found := self.peek()) != mark:
            raise self.error(f"Expecting {mark!r}" if found else "it is cut short")
        self._at += 1

    def _extend(self, size: int) -> None:
        self._line += self._text.count("\n", 0, self._at)
        parts = [self._text[self._at :]]
        while size > 0 and not self._has_ended:
            parts.append(next(self._chunks, ""))
            size, self._has_ended = size - len(parts[-1]), not parts[-1]
        self._text, self._at = "".join(parts), 0
