"""`--where`: a SQL condition on metadata, for tables that have types and those that do not."""

import re
from collections.abc import Callable

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.pipeline.sql import sql_types

_LITERAL_OR_PATH = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])([A-Za-z_]\w*(?:\.\w+)+)""")


def parse(condition: str, option: str = "--where") -> pl.Expr:
    """Parse an option's SQL into a polars expression."""
    # To SQL, `exif.Make` would be a column of another table.
    quoted = _LITERAL_OR_PATH.sub(lambda each: f'"{each[1]}"' if each[1] else each[0], condition)
    try:
        # Without the brackets, a stray last word would pass as an alias.
        expression = pl.sql_expr(f"({quoted}\n)")
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{option} {quote(condition)}: {str(error).splitlines()[0]}.") from error
    if re.search(r"(?i)\b(select|over|avg|sum|count|min|max|median|stddev)\b\s*[(*]", quoted):
        raise InputError(f"{option} looks at one pair at a time, so it cannot use an aggregate.")
    return expression


def field_names(condition: str, option: str = "--where") -> list[str]:
    """List the columns that an option's SQL uses."""
    return list(dict.fromkeys(parse(condition, option).meta.root_names()))


def holds(condition: str, find: Callable[[str], pl.Series], count: int, source: str) -> Array:
    """By row: whether the condition is true. With a null or NaN in it, it is not."""
    expression = parse(condition)
    columns = [find(name).alias(name) for name in field_names(condition)]
    try:
        result = sql_types.evaluate(
            expression, columns, lambda kind: kind in (pl.Boolean, pl.Null), "true or false"
        )
    except ValueError as problem:
        raise InputError(f"{source}: --where cannot be applied: {problem}") from None
    return np.broadcast_to(result.cast(pl.Boolean).fill_null(False).to_numpy(), count)


def weights(formula: str, find: Callable[[str], pl.Series], count: int, source: str) -> Array:
    """By row: the value of `--weight`, with NaN for null. True and false count as 1 and 0."""
    columns = [find(name).alias(name) for name in field_names(formula)]
    # Narrow types would overflow, and whole ones wrap around.
    columns = [each.cast(pl.Float64) if each.dtype.is_numeric() else each for each in columns]
    try:
        result = sql_types.evaluate(
            parse(formula),
            columns,
            lambda kind: kind.is_numeric() or kind in (pl.Boolean, pl.Null),
            "a number",
        )
    except ValueError as problem:
        raise InputError(f"{source}: --weight cannot be applied: {problem}") from None
    return np.broadcast_to(result.cast(pl.Float64).to_numpy(), count)
