"""A column of any type as text, so that `NA`, `null` and `007` stay what they are."""

import base64
from contextlib import suppress
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.files import text
from equipoise.pipeline.formats.fields import documents
from equipoise.pipeline.formats.piece import Column

_TEXT = pa.large_string()


def is_text(kind: pa.DataType) -> bool:
    """Check whether an Arrow type holds strings."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), _TEXT, pa.string_view())


def _is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind))


def _cast(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    strings = column.cast(_TEXT)
    # Parquet readers trust a file's claim that its strings are UTF-8.
    strings.validate(full=True)
    return strings


def _items(column: Column) -> list[Any]:
    if isinstance(column, list):
        return column
    if is_text(column.type):
        column = column.cast(_TEXT).view(pa.large_binary())
    elif _is_list(column.type) and is_text(column.type.value_type):
        column = column.cast(pa.large_list(pa.large_binary()))
    return list(column.to_pylist())


def items(column: Column) -> list[Any]:
    """Convert a column to Python's values. Text that is not UTF-8 becomes null."""
    try:
        return column if isinstance(column, list) else list(column.to_pylist())
    except UnicodeError:
        return list(texts(column).to_pylist())


def spaced_items(column: Column, most: int) -> list[Any]:
    """Take at most so many evenly spaced values, among them the first and the last."""
    if len(column) <= most:
        return items(column)
    places = (at * (len(column) - 1) // (most - 1) for at in range(most))
    return [value for at in places for value in items(column[at : at + 1])]


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    return text.decode_strictly(value, None) if isinstance(value, bytes) else value


def texts(column: Column) -> pa.Array:
    """Ids and the like. What cannot be text becomes null."""
    if not isinstance(column, list):
        with suppress(pa.ArrowException):
            return _cast(column)
    found: list[str | None] = []
    for value in _items(column):
        found.append(None)
        with suppress(ValueError):
            found[-1] = documents.as_text(_decoded(value))
    return pa.array(found, _TEXT)


def captions(column: Column, broken: dict[int, str]) -> pa.Array:
    """Text or lists of text. A row that holds something else is entered in `broken`."""
    if not isinstance(column, list):
        with suppress(pa.ArrowException):
            if not _is_list(column.type):
                return _cast(column)
            return pa.LargeListArray.from_arrays(
                column.offsets.cast(pa.int64()), _cast(column.values)
            )
    found: list[list[str | None]] = []
    for row, value in enumerate(_items(column)):
        try:
            found.append(documents.as_captions(_decoded(value)))
        except ValueError as problem:
            broken.setdefault(row, f"the caption is unreadable: {problem}")
            found.append([None])
    return pa.array(found, pa.large_list(_TEXT))


def as_json(value: Any) -> str:
    """For the values of a row that JSON has no type for."""
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


def as_series(column: Column) -> pl.Series:
    """Convert a column to polars. JSON values of mixed types become text, which SQL then types."""
    if isinstance(column, list):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pl.Series(pa.array(column))
        return pl.Series(texts(column))
    return pl.Series(texts(column) if is_text(column.type) else column)
