"""JSON Lines as pieces of a pool."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from equipoise.core.compiled import Array
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import documents
from equipoise.pipeline.formats.piece import (
    Notes,
    Piece,
    ReadOptions,
    damaged,
)
from equipoise.pipeline.formats.tables.columns import choose_columns
from equipoise.pipeline.formats.tables.plain import TextPiece, plain_text
from equipoise.pipeline.formats.tables.records import Syntax, split
from equipoise.pipeline.formats.tables.rows import Rows
from equipoise.pipeline.formats.tables.survey import survey_rows

_SAMPLED_BYTES = 1 << 20


@dataclass(frozen=True, kw_only=True)
class JsonLinesPiece(TextPiece):
    def rows(self, options: ReadOptions) -> Rows:
        return _JsonRows(self.file.url, self.text(options), self.syntax, self.first_line)


class _JsonRows(Rows):
    is_ragged = True

    def __init__(self, url: str, text: bytes, syntax: Syntax, first_line: int) -> None:
        lines = split(text, syntax, first_line=first_line)
        self._lines, broken = lines.lines, {}
        self._parsed: list[dict[str, Any]] = []
        for row, line in enumerate(lines.fields.view("large_binary").to_pylist()):
            try:
                self._parsed.append(_parse(line))
            except ValueError as problem:
                self._parsed.append({})
                broken[row] = str(problem)
        super().__init__(url, documents.field_names(self._parsed), len(self._parsed))
        self.broken = broken

    def column(self, name: str) -> list[Any]:
        return [document.get(name) for document in self._parsed]

    def place(self, row: int) -> str:
        return f"{self.url}, line {self._lines[row]:,}"

    def documents(self, rows: Array) -> Iterator[dict[str, Any]]:
        return (dict(self._parsed[row]) for row in rows.tolist())


def _parse(line: bytes) -> dict[str, Any]:
    if len(line) > limits.RECORD_BYTES:
        raise ValueError(f"over the limit of {limits.show(limits.RECORD_BYTES)}")
    # Files joined with `cat` bring their byte-order marks along.
    document = documents.parse(line.removeprefix(b"\xef\xbb\xbf"))
    if not isinstance(document, dict):
        raise ValueError("not a JSON object")
    return document


def jsonl_pieces(file: FileInfo, options: ReadOptions, notes: Notes) -> list[Piece]:
    with plain_text(file, options, notes) as plain:
        chunk = next(plain.chunks(), b"")
        syntax = Syntax("", quotes=False, newline="\n" if b"\n" in chunk else "\r")
        end = chunk.find(syntax.newline.encode(), _SAMPLED_BYTES)
        first = _JsonRows(file.url, chunk if end < 0 else chunk[:end], syntax, 1)
        if not first.count:
            return []
        if 2 * len(first.broken) > first.count:
            row, problem = next(iter(first.broken.items()))
            raise damaged(first.place(row), f"{problem}. JSON Lines has one whole object per line")
        columns = choose_columns(first, options, notes)
        survey = survey_rows(plain, file.url, syntax, (1, 1), start=0, line=1)
    return [
        JsonLinesPiece(file=file, columns=columns, copy=plain.copy, syntax=syntax, **span)
        for span in survey.spans()
    ]
