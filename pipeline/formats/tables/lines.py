"""Text that is hardly a table: a caption on each line, alone or after the name of its image."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.errors import quote
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.fields import cells, values
from equipoise.pipeline.formats.piece import Notes, Piece, ReadOptions
from equipoise.pipeline.formats.sources.compression import plain_name
from equipoise.pipeline.formats.tables.columns import choose_columns
from equipoise.pipeline.formats.tables.dialect import Dialect, is_mostly_text
from equipoise.pipeline.formats.tables.plain import PlainText, TextPiece
from equipoise.pipeline.formats.tables.preview import Preview
from equipoise.pipeline.formats.tables.records import Records, Syntax, split, stream
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED, Rows
from equipoise.pipeline.formats.tables.survey import survey_rows

_SAMPLED_BYTES = 1 << 18
_MOSTLY = 0.8
# Multi30k has a language for an extension.
_TEXT_NAME = re.compile(r"(?i)(\.(te?xt|captions?|token|li?st|(?!md|py|sh)[a-z]{2})|/[^./]+)$")
_NAME_AND_CAPTION = r"(?s)^\s*(?P<name>[^\s\xa0,;|]*)[\xa0,;|]?\s*(?P<caption>.*)$"


@dataclass(frozen=True, kw_only=True)
class NamedLinesPiece(TextPiece):
    """Lines like `1.jpg#0 a dog`, of which only the first space or comma parts two columns."""

    def rows(self, options: ReadOptions) -> Rows:
        lines = split(self.text(options), self.syntax, first_line=self.first_line)
        return _NamedLines(self.file.url, lines)


class _NamedLines(Rows):
    def __init__(self, url: str, lines: Records) -> None:
        super().__init__(url, ["1", "2"], len(lines))
        texts = values.texts(lines.fields)
        self.broken = dict.fromkeys(pc.indices_nonzero(texts.is_null()).to_pylist(), "not UTF-8")
        parts = pc.extract_regex(texts, _NAME_AND_CAPTION).flatten()
        self._columns, self._lines = dict(zip(self.names, parts, strict=True)), lines.lines

    def column(self, name: str) -> pa.Array:
        return self._columns[name]

    def place(self, row: int) -> str:
        return f"{self.url}, line {self._lines[row]:,}"

    def documents(self, rows: Array) -> Iterator[dict[str, Any]]:
        yield from pa.table(self._columns).take(rows).to_pylist()


def _start(plain: PlainText) -> bytes:
    """Whole lines."""
    start = next(plain.chunks(0, _SAMPLED_BYTES), b"")
    return start if len(start) < _SAMPLED_BYTES else start[: max(map(start.rfind, b"\r\n")) + 1]


def are_named(plain: PlainText, options: ReadOptions, marks: str) -> bool:
    """Whether most lines are an image's name, one of `marks`, and words."""
    pattern = re.compile(rf"\s*([^\s,;|]+)[{marks}] *[^\s,;|][^\t]*$")
    if options.header or options.separator not in (None, " ") or options.caption not in (None, "2"):
        return False
    lines = [line for line in _start(plain).splitlines() if line.strip()][:ROWS_SAMPLED]
    found = (pattern.match(line.decode(errors="replace").rstrip()) for line in lines)
    fits = [bool(each and cells.names_image(each[1])) for each in found]
    return any(fits[:1]) and sum(fits) >= _MOSTLY * len(fits)


def named_line_pieces(
    plain: PlainText, file: FileInfo, options: ReadOptions, notes: Notes
) -> list[Piece]:
    start = _start(plain)
    syntax = Syntax("", quotes=False, newline="\n" if b"\n" in start else "\r")

    def whole(_: bool) -> Iterator[Rows]:
        return (_NamedLines(file.url, each) for each in stream(plain.chunks(), syntax, 1, file.url))

    table = Preview(_NamedLines(file.url, split(start, syntax)), whole)
    columns = choose_columns(table, replace(options, caption="2"), notes)
    survey = survey_rows(plain, file.url, syntax, (1, 1), start=0, line=1, columns=columns)
    return [
        NamedLinesPiece(file=file, columns=columns, copy=plain.copy, syntax=syntax, **span)
        for span in survey.spans()
    ]


def are_captions(dialect: Dialect, url: str, options: ReadOptions, notes: Notes) -> bool:
    """Whether each line is a caption, in a file that is called text and shows no header."""
    is_open = dialect.has_header is None and not options.caption and options.separator is None
    if not is_open or not _TEXT_NAME.search(plain_name(url)) or dialect.top[0].startswith("<!"):
        return False
    rows = [dialect.top, *dialect.below]
    if dialect.syntax.separator:
        return dialect.syntax.separator in ",;" and dialect.is_prose
    if not is_mostly_text(rows, 0):
        return False
    if " " not in dialect.top[0] and 2 * sum(" " in row[0] for row in rows) >= len(rows):
        notes.warnings.append(
            f"{url}: its first line, {quote(dialect.top[0])}, was taken as a caption. "
            "If it is a header, pass --header --caption 1."
        )
    return True
