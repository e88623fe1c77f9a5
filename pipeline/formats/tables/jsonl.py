"""JSON Lines as pieces of a pool. Any other JSON is first copied as JSON Lines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import DamagedFileError
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import documents, images, values
from equipoise.pipeline.formats.piece import (
    Notes,
    Piece,
    ReadOptions,
)
from equipoise.pipeline.formats.tables.columns import NoCaptionsError, choose_columns
from equipoise.pipeline.formats.tables.json_layouts import JsonRows, is_one_row
from equipoise.pipeline.formats.tables.json_stream import JsonError
from equipoise.pipeline.formats.tables.plain import PlainText, TextPiece, plain_text, stored_copy
from equipoise.pipeline.formats.tables.preview import Preview
from equipoise.pipeline.formats.tables.records import Syntax, split, stream
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED, Rows
from equipoise.pipeline.formats.tables.survey import survey_rows

_SAMPLED_BYTES = 1 << 20
# Only the lines that match are parsed in the search for images, which spares a table of captions.
_IMAGE_SIGN = "|".join(
    [
        # The name of a file, but no web link.
        rf'"(?:(?:s3|gs|file|[A-Za-z]):)?[^":]*\.(?i:{"|".join(images.EXTENSIONS)})(?:#\w*)?"',
        # The start of an image in base64.
        r'"(?:data:image|\\?/9j|iVBOR|UklGR|R0lGOD)',
        # A name that may lack its extension.
        r'"(?:image|file_?name)"\s*:\s*"[^":]+"',
    ]
)


@dataclass(frozen=True, kw_only=True)
class JsonLinesPiece(TextPiece):
    # What a message calls a row.
    unit: str

    def rows(self, options: ReadOptions) -> Rows:
        return _JsonRows(self.file.url, self.text(options), self.syntax, self.first_line, self.unit)


class _JsonRows(Rows):
    is_ragged = True

    def __init__(self, url: str, text: bytes, syntax: Syntax, first_line: int, unit: str) -> None:
        lines = split(text, syntax, first_line=first_line)
        self._lines, self._unit, broken = lines.lines, unit, {}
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
        return f"{self.url}, {self._unit} {self._lines[row]:,}"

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
        if _is_lines(plain, file.url, options):
            return _pieces(plain, file, options, notes, "line")
        rows = JsonRows(lambda: plain.chunks(0, _SAMPLED_BYTES), options.caption)
        lines = (f"{line}\n".encode(errors="surrogateescape") for line in rows.lines())
        try:
            with stored_copy(lines, file, "jsonl", options) as converted:
                if options.caption and rows.holder:
                    options = replace(
                        options, caption=options.caption.removeprefix(f"{rows.holder}.")
                    )
                pieces = _pieces(converted, file, options, notes, "item")
        except JsonError as error:
            raise DamagedFileError(f"{file.url}, {error}.") from None
    notes.splits.update(rows.splits)
    return pieces


def _first_rows(plain: PlainText, url: str, unit: str) -> tuple[_JsonRows, Syntax, bool]:
    """And whether more follow."""
    chunk = next(plain.chunks(), b"")
    syntax = Syntax(
        "", quotes=False, newline="\r" if b"\r" in chunk and b"\n" not in chunk else "\n"
    )
    end = chunk.find(syntax.newline.encode(), _SAMPLED_BYTES)
    sample, rest = (chunk, b"") if end < 0 else (chunk[:end], chunk[end:])
    return _JsonRows(url, sample, syntax, 1, unit), syntax, bool(rest.strip())


def _is_lines(plain: PlainText, url: str, options: ReadOptions) -> bool:
    if next(plain.chunks(0, 4096), b"").lstrip().startswith(b"["):
        return False
    first, _, continues = _first_rows(plain, url, "line")
    if 2 * len(first.broken) > first.count:
        return False
    return (
        first.count != 1
        or continues
        or is_one_row(next(first.documents(np.arange(1))), options.caption)
    )


def _lines_with_images(lines: pa.Array) -> list[bytes]:
    fits = pl.Series(lines).cast(pl.String, strict=False).str.contains(_IMAGE_SIGN)
    return values.spaced_items(lines.filter(fits.to_arrow()), ROWS_SAMPLED)


def _pieces(
    plain: PlainText, file: FileInfo, options: ReadOptions, notes: Notes, unit: str
) -> list[Piece]:
    first, syntax, more = _first_rows(plain, file.url, unit)
    if not first.count:
        return []
    if 2 * len(first.broken) > first.count:
        row, problem = next(iter(first.broken.items()))
        raise NoCaptionsError(
            f"{first.place(row)}: {problem}. Each row must be an object with a caption."
        )

    def whole(for_images: bool) -> Iterator[Rows]:
        for batch in stream(plain.chunks(0, _SAMPLED_BYTES), syntax, 1, file.url) if more else ():
            lines = batch.fields.view("large_binary")
            chosen = _lines_with_images(lines) if for_images else lines.to_pylist()
            yield _JsonRows(file.url, syntax.newline.encode().join(chosen), syntax, 1, unit)

    columns = choose_columns(Preview(first, whole), options, notes)
    survey = survey_rows(plain, file.url, syntax, (1, 1), start=0, line=1, columns=columns)
    return [
        JsonLinesPiece(
            file=file, columns=columns, copy=plain.copy, syntax=syntax, unit=unit, **span
        )
        for span in survey.spans()
    ]
