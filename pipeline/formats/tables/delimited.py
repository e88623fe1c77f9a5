"""CSV, TSV and their kin, as pieces of a pool."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.fields import documents
from equipoise.pipeline.formats.fields.values import as_series
from equipoise.pipeline.formats.piece import Notes, Piece, ReadOptions, Samples
from equipoise.pipeline.formats.sources.errors import damaged
from equipoise.pipeline.formats.sources.foreign import ForeignFormatError
from equipoise.pipeline.formats.tables import lines, records
from equipoise.pipeline.formats.tables.columns import KEY_NAMES, NoCaptionsError, choose_columns
from equipoise.pipeline.formats.tables.dialect import Dialect, is_mostly_text, sniff
from equipoise.pipeline.formats.tables.image_columns import PATH_NAMES
from equipoise.pipeline.formats.tables.plain import PlainText, TextPiece, plain_text
from equipoise.pipeline.formats.tables.preview import Preview
from equipoise.pipeline.formats.tables.records import Records
from equipoise.pipeline.formats.tables.rows import Rows, list_names
from equipoise.pipeline.formats.tables.survey import Survey, settle_quoting, survey_rows
from equipoise.pipeline.sql import numbers, where

_SNIFFED_BYTES = 1 << 18
_SEARCHED_BYTES = 1 << 22


@dataclass(frozen=True, kw_only=True)
class DelimitedPiece(TextPiece):
    """A range of records in a CSV or TSV file."""

    names: list[str]

    def rows(self, options: ReadOptions) -> Rows:
        split = records.split(self.text(options), self.syntax, first_line=self.first_line)
        return _DelimitedRows(self.file.url, self.names, split)

    def read(self, options: ReadOptions, notes: Notes) -> Samples:
        samples = super().read(options, notes)
        if self.syntax.separator == ";" and isinstance(rows := samples.metadata, Rows):
            # Later steps take these columns for numbers without knowing their file's separator.
            tested = where.field_names(options.where) if options.where else []
            for name in (
                each for each in (*tested, *options.kept) if each not in options.categories
            ):
                _check_points(rows, name)
        return samples


def _check_points(rows: Rows, name: str) -> None:
    if (column := rows.find(name)) is None or isinstance(column, list):
        return
    try:
        numbers.check_points(as_series(column), (as_series(rows.column(n)) for n in rows.names))
    except numbers.NumberError as error:
        raise InputError(
            f"{rows.place(error.row)}: column {quote(name)} holds {error}. Write thousands "
            "without a mark, or decimals with other than three digits, as in 1200 and 1.2."
        ) from None


class _DelimitedRows(Rows):
    def __init__(self, url: str, names: list[str], split: Records) -> None:
        super().__init__(url, [name for name in names if name], len(split))
        self._positions = {name: position for position, name in enumerate(names)}
        self._split = split
        for row in np.flatnonzero(split.misfits(*_widths(names))).tolist():
            self.broken[row] = (
                f"{split.widths[row]} fields where the table has {len(names)}, in "
                f"{quote(' | '.join(split.cells(row)))}. A separator or line break in a field "
                "needs quotes"
            )

    def column(self, name: str) -> pa.Array:
        return self._split.column(self._positions[name])

    def place(self, row: int) -> str:
        return f"{self.url}, line {self._split.lines[row]:,}"

    def documents(self, rows: Array) -> Iterator[dict[str, Any]]:
        for row in rows.tolist():
            cells = self._split.cells(row)
            yield {name: cells[self._positions[name]] for name in self.names}


def is_plain_list(piece: Piece) -> bool:
    """Check whether a piece is from a file with one column and no header."""
    return isinstance(piece, DelimitedPiece) and piece.names == ["1"]


def _widths(names: list[str]) -> tuple[int, int]:
    """The least and most fields of a row: spreadsheets add nameless empty columns at the end."""
    return max(position + 1 for position, name in enumerate(names) if name), len(names)


def delimited_pieces(file: FileInfo, options: ReadOptions, notes: Notes) -> list[Piece]:
    """Detect the dialect of a text table, and cut it into pieces."""
    with plain_text(file, options, notes) as plain:
        if lines.are_named(plain, options, " \xa0"):
            return lines.named_line_pieces(plain, file, options, notes)
        dialect = _dialect(plain, file.url, options)
        if dialect is None:
            return []
        if not dialect.syntax.separator and lines.are_named(plain, options, ",;|"):
            # No table was seen, since the captions' own commas are not quoted.
            return lines.named_line_pieces(plain, file, options, notes)
        if lines.are_captions(dialect, file.url, options, notes):
            options = replace(options, separator="", header=False)
            dialect = _dialect(plain, file.url, options) or dialect
        names, options = _column_names(dialect, file.url, options)
        if dialect.rows_above:
            notes.warnings.append(
                f"{file.url}: the lines above the header on line {dialect.top_end[1] - 1} were "
                "taken as a title. If they are data, pass --no-header."
            )
        start, line = dialect.top_end if dialect.has_header else dialect.top_start
        survey = settle_quoting(
            plain,
            file.url,
            dialect.syntax,
            _widths(names),
            start=start,
            line=line,
            quotes=options.quotes,
        )
        table = _preview(plain, file.url, names, survey)
        columns = choose_columns(table, options, notes)
        if columns.names_files:
            place: dict[str, Any] = {"start": start, "line": line, "columns": columns}
            survey = survey_rows(plain, file.url, survey.syntax, _widths(names), **place)
    return [
        DelimitedPiece(
            file=file, columns=columns, copy=plain.copy, syntax=survey.syntax, names=names, **span
        )
        for span in survey.spans()
    ]


def _preview(plain: PlainText, url: str, names: list[str], survey: Survey) -> Preview:
    start, line, _ = survey.cuts[0]

    def stretches(size: int) -> Iterator[Rows]:
        batches = records.stream(plain.chunks(start, size), survey.syntax, line, url)
        return (_DelimitedRows(url, names, each) for each in batches if len(each))

    no_rows = _DelimitedRows(url, names, records.split(b"", survey.syntax))
    return Preview(next(stretches(_SNIFFED_BYTES), no_rows), lambda _: stretches(_SEARCHED_BYTES))


def _dialect(plain: PlainText, url: str, options: ReadOptions) -> Dialect | None:
    chunk = next(plain.chunks(), b"")
    if b"\0\0\0" in chunk[:4096]:
        raise ForeignFormatError(
            f"{url} is not a tar, Parquet, Arrow or text file. If it is sound, convert it to one."
        )
    known = [options.caption] if options.caption else [*documents.CAPTION_NAMES, *PATH_NAMES, "url"]
    if options.caption and options.caption.isdecimal():
        known = [*documents.CAPTION_NAMES]
    if not (options.needs_captions or options.needs_images):
        known += KEY_NAMES
    if options.key and not options.key.isdecimal():
        known.append(options.key)
    for size in (_SNIFFED_BYTES, len(chunk)):
        head = chunk[:size]
        final = next(plain.chunks(len(head)), None) is None
        given: dict[str, Any] = {"separator": options.separator, "header": options.header}
        if (dialect := sniff(head, known, final=final, **given)) or final:
            return dialect
    raise damaged(url, "its first row is over the limit of 16 MiB")


def _column_names(
    dialect: Dialect, url: str, options: ReadOptions
) -> tuple[list[str], ReadOptions]:
    """Names for all positions, and options in which a column given by number has its name."""
    width, number = (
        len(dialect.top),
        options.caption if (options.caption or "").isdecimal() else None,
    )
    if dialect.has_header is None:
        advice = _flags_for_header(dialect, options)
        raise NoCaptionsError(f"{url}: the first row ({list_names(dialect.top)}) {advice}")
    if dialect.has_header:
        names = _distinct(dialect.top, url, options)
        if number and number not in names and 1 <= int(number) <= width:
            options = replace(options, caption=names[int(number) - 1])
        return names, options
    names, rows = [str(position + 1) for position in range(width)], [dialect.top, *dialect.below]
    used = [at for at in range(width) if any(at < len(row) and row[at] for row in rows)]
    texts = [names[at] for at in used if is_mostly_text(rows, at)]
    if options.caption is None and options.needs_captions:
        if len(texts) != 1:
            raise NoCaptionsError(
                f"{url}: it has no header, and {len(texts)} columns of text. Give the caption's "
                f"column by number, from --caption 1 to --caption {width}."
            )
        options = replace(options, caption=texts[0])
    return names, options


def _flags_for_header(dialect: Dialect, options: ReadOptions) -> str:
    """All that either reading of the first row needs."""
    if (options.caption or "").isdecimal():
        return "may be a header or data. Add --header or --no-header to say which."
    rows = [dialect.top, *dialect.below]
    words = [sum(row[at].count(" ") for row in rows if at < len(row)) for at in range(len(rows[0]))]
    likely = words.index(max(words))
    wanted = quote(options.caption, 200) if options.caption else "a usual caption name"
    number = f" --caption {likely + 1}" if len(words) > 1 or options.caption else ""
    return (
        f"does not have {wanted}. If it is a header, name the column, as in --caption "
        f"{shlex.quote(dialect.top[likely])}; if it is data, pass --no-header{number}."
    )


def _distinct(header: list[str], url: str, options: ReadOptions) -> list[str]:
    names: list[str] = []
    for position, name in enumerate(header, start=1):
        if name and name in names:
            if name.lower() in documents.CAPTION_NAMES and not (options.caption or "").isdecimal():
                raise InputError(
                    f"{url}: two columns are called {quote(name)}. Give the caption's by number, "
                    f"as in --caption {position}."
                )
            name = f"{name}_{position}"
        names.append(name)
    return names
