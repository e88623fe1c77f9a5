"""`--where`: a SQL condition on metadata, for tables that have types and those that do not."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice, product

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.pipeline.formats.fields import values
from equipoise.pipeline.formats.piece import Column

_LITERAL_OR_PATH = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])([A-Za-z_]\w*(?:\.\w+)+)""")
_MISSING = ["", "na", "n/a", "nan", "null", "none"]
_TYPINGS_TRIED = 256


def parse(condition: str) -> pl.Expr:
    # To SQL, `exif.Make` would be a column of another table.
    quoted = _LITERAL_OR_PATH.sub(lambda each: f'"{each[1]}"' if each[1] else each[0], condition)
    try:
        # Without the brackets, a stray last word would pass as an alias.
        expression = pl.sql_expr(f"({quoted}\n)")
    except pl.exceptions.PolarsError as error:
        raise InputError(f"--where {quote(condition)}: {str(error).splitlines()[0]}.") from error
    if re.search(r"(?i)\b(select|over|avg|sum|count|min|max|median|stddev)\b\s*[(*]", quoted):
        raise InputError("--where looks at one pair at a time, so it cannot use an aggregate.")
    return expression


def field_names(condition: str) -> list[str]:
    return list(dict.fromkeys(parse(condition).meta.root_names()))


def holds(condition: str, find: Callable[[str], pl.Series], count: int, source: str) -> Array:
    """By row: whether the condition is true. With a null or NaN in it, it is not."""
    expression = parse(condition)
    columns = [find(name).alias(name) for name in field_names(condition)]
    problem = "it is not true or false"
    for typing in islice(product(*map(_typings, columns)), _TYPINGS_TRIED):
        try:
            result = pl.DataFrame(list(typing)).select(expression).to_series()
        except pl.exceptions.PolarsError as error:
            problem = str(error).splitlines()[0]
            continue
        if result.dtype in (pl.Boolean, pl.Null):
            return np.broadcast_to(result.cast(pl.Boolean).fill_null(False).to_numpy(), count)
    examples = "".join(
        f" Column {quote(column.name)} holds the text {quote(stray[0])}."
        for column in columns
        if column.dtype == pl.String and len(stray := _not_numbers(column))
    )
    raise InputError(f"{source}: --where cannot be applied: {problem}.{examples}")


def as_series(column: Column) -> pl.Series:
    """JSON values of mixed types become text, which `holds` then types by its use."""
    if isinstance(column, list):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pl.Series(pa.array(column))
        return pl.Series(values.texts(column))
    return pl.Series(values.texts(column) if values.is_text(column.type) else column)


def _present(column: pl.Series) -> pl.Series:
    cleaned = column.str.strip_chars().str.to_lowercase()
    return cleaned.set(cleaned.is_in(_MISSING), None)


def _not_numbers(column: pl.Series) -> pl.Series:
    present = _present(column)
    return column.filter(present.is_not_null() & present.cast(pl.Float64, strict=False).is_null())


def _typings(column: pl.Series) -> Iterator[pl.Series]:
    """The types that the column could have, most specific first."""
    if column.dtype == pl.Null:
        column = column.cast(pl.String)
    if column.dtype != pl.String:
        # polars orders NaN above every number, so `score > 0.3` would keep it.
        yield column.fill_nan(None) if column.dtype.is_float() else column
        return
    present = _present(column)
    for number in (pl.Int64, pl.Float64):
        if (cast := present.cast(number, strict=False)).null_count() == present.null_count():
            yield cast
            break
    if present.drop_nulls().is_in(["true", "false"]).all():
        yield present == "true"
    yield column.set(column == "", None)
