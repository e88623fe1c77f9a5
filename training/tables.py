"""Parquet by URL. Free of torch, which would cost every task that lists or copies some seconds."""

import io
from collections.abc import Sequence

import polars as pl

from equipoise.pipeline.errors import InputError
from equipoise.pipeline.formats import storage


def write_table(url: str, table: pl.DataFrame) -> None:
    buffer = io.BytesIO()
    table.write_parquet(buffer)
    storage.write_bytes(url, buffer.getvalue())


def read_table(url: str, columns: Sequence[str] = ()) -> pl.DataFrame:
    try:
        return pl.read_parquet(storage.read_bytes(url), columns=list(columns) or None)
    except (FileNotFoundError, pl.exceptions.PolarsError) as error:
        raise unreadable(url, error) from error


def unreadable(url: str, error: Exception) -> InputError:
    return InputError(f"{url} is missing or damaged ({error}). Restore it, or use a new folder.")
