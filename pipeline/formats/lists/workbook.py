"""An Excel workbook's sheet as tab-separated text, with a line for each of its rows."""

import csv
import io
import warnings as python_warnings
from typing import Any

from equipoise.core.errors import InputError, quote
from equipoise.pipeline import limits
from equipoise.pipeline.formats.sources import zips

_SHEET_ROWS, _TOP_ROWS = 1 << 20, 20


def is_workbook(name: str, start: bytes) -> bool:
    is_named = name.endswith((".xlsx", ".xlsm"))
    return start.startswith(b"PK\x03\x04") and (is_named or b"xl/" in start)


def as_tsv(location: str, raw: bytes, header: str, warnings: list[str]) -> bytes:
    """The first visible sheet with a cell called `header` near its top, or else with anything."""
    import openpyxl

    zips.open_checked(location, io.BytesIO(raw), len(raw))
    try:
        with python_warnings.catch_warnings(action="ignore"):  # Of styles that it passes over.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            ranked = sorted(sheets, key=lambda sheet: not _has_cell(sheet, header))
            texts = ((sheet, _text(sheet, location)) for sheet in ranked)
            chosen, text = next((each for each in texts if each[1].strip()), (None, ""))
    except InputError:
        raise
    except Exception as error:  # Its parsers raise all kinds.
        raise InputError(f"{location}: not readable as an .xlsx workbook ({error}).") from error
    if chosen and len(sheets) > 1:
        warnings.append(f"{location}: only its sheet {quote(chosen.title)} was read.")
    return text.encode()


def _has_cell(sheet: Any, name: str) -> bool:
    top = sheet.iter_rows(max_row=_TOP_ROWS, values_only=True)
    return any(_cell(cell).strip().lower().removesuffix("s") == name for row in top for cell in row)


def _text(sheet: Any, location: str) -> str:
    sheet.reset_dimensions()  # Some writers state them wrongly.
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        writer.writerow(map(_cell, row))
        # Many cells can point to one long text.
        if text.tell() > limits.KEYWORD_FILE_BYTES or number > _SHEET_ROWS:
            limit = limits.show(limits.KEYWORD_FILE_BYTES)
            raise InputError(f"{location}: over the limit of {limit}, or of a sheet's rows.")
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)
