"""Fields that the scan keeps for later stages, beside each pair's caption."""

from collections.abc import Sequence
from contextlib import suppress

import polars as pl
import pyarrow as pa

from equipoise.core.compiled import one_array
from equipoise.core.errors import InputError, quote
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import values

PREFIX = "field:"


def concatenated(tables: Sequence[pa.Table]) -> pa.Table:
    """A field whose types do not agree between files becomes text, which SQL types by its use."""
    names = {name for table in tables for name in table.column_names if name.startswith(PREFIX)}
    for name in names:
        with suppress(pa.ArrowException):
            own = [table.select([name]) for table in tables if name in table.column_names]
            pa.concat_tables(own, promote_options="permissive")
            continue
        tables = [_as_text(table, name) for table in tables]
    return pa.concat_tables(tables, promote_options="permissive")


def _as_text(table: pa.Table, name: str) -> pa.Table:
    if name not in table.column_names:
        return table
    place = table.column_names.index(name)
    return table.set_column(place, name, values.texts(one_array(table[name])))


def conformed(table: pa.Table, field: pa.Field) -> pa.Array:
    """The table's column in the type that `concatenated` gives it."""
    if field.name not in table.column_names:
        return pa.nulls(len(table), field.type)
    column = one_array(table[field.name])
    return (
        values.texts(column) if values.is_text(field.type) else column.cast(field.type, safe=False)
    )


def categories(column: pl.Series, name: str) -> pl.Series:
    """The values as text, so that `2020` is one value in any format. A blank one is null."""
    if column.dtype.is_nested():
        raise InputError(f"--balance-on {name}: it holds lists or objects, not one value a pair.")
    text = pl.Series(name, values.texts(column.to_arrow()), pl.String).str.strip_chars()
    text = text.str.normalize("NFC").str.replace(r"^(-?\d+)\.0$", "${1}")
    text = text.replace({"True": "true", "TRUE": "true", "False": "false", "FALSE": "false"})
    return text.set(text == "", None)


def check_categories(name: str, column: pl.Series) -> None:
    if column.n_unique() > limits.CATEGORIES:
        raise InputError(
            f"--balance-on {name}: it has over {limits.CATEGORIES:,} values, the limit, such as "
            f"{quote(column.drop_nulls()[0])}. Group them into a coarser column, and --join that."
        )
