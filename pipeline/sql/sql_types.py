"""Evaluates SQL on columns of text, giving each the type that the expression uses it as."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, product

import polars as pl

from equipoise.core.errors import quote
from equipoise.pipeline.sql import numbers

_TYPINGS_TRIED = 256
_ORDERING = re.compile(r"\) [<>]=? \(|\.is_between\(")


def evaluate(
    expression: pl.Expr,
    columns: Sequence[pl.Series],
    accepts: Callable[[pl.DataType], bool],
    wanted: str,
) -> pl.Series:
    """The result under the first typing of the columns that gives a type that the caller `accepts`.

    Otherwise a ValueError says why there is none, with the cell that kept a column from being
    numbers. `wanted` is what it calls the accepted types, as in "a number".
    """
    typings = [list(_typings(column)) for column in columns]
    numeric = {each[0].name for each in typings if each[0].dtype.is_numeric() and each[0].count()}
    problem, suspects = f"it is not {wanted}", set[str]()
    for typing in islice(product(*typings), _TYPINGS_TRIED):
        frame = pl.DataFrame(list(typing))
        try:
            if mixed := _compared_as_text(expression, frame.clear().lazy(), numeric):
                problem, suspects = "it compares text with a number", suspects or mixed
                continue
            result = frame.select(expression).to_series()
        except pl.exceptions.PolarsError as error:
            problem = str(error).splitlines()[0].rstrip(".")
            continue
        if accepts(result.dtype):
            return result
    blamed = (each for each in columns if each.name in suspects or not suspects)
    raise ValueError(f"{problem}.{''.join(map(_why_not_numbers, blamed))}")


def _typings(column: pl.Series) -> Iterator[pl.Series]:
    """The types that the column could have, most specific first."""
    if column.dtype == pl.Null:
        column = column.cast(pl.String)
    if column.dtype != pl.String:
        # polars orders NaN above every number, so `score > 0.3` would keep it.
        yield column.fill_nan(None) if column.dtype.is_float() else column
        return
    with suppress(numbers.NumberError):
        yield numbers.as_numbers(column)
    present = numbers.present(column)
    if present.drop_nulls().is_in(["true", "false"]).all():
        yield present == "true"
    yield column.set(column == "", None)


def _compared_as_text(node: pl.Expr, frame: pl.LazyFrame, numeric: set[str]) -> set[str]:
    """The columns of a comparison in which polars would spell a number out, and so put 10 below 5.

    `numeric` are the columns that hold only numbers, whatever their type in `frame`.
    """

    def kind(each: pl.Expr) -> pl.DataType:
        found = frame.select(each).collect_schema().dtypes()[0]
        return found.inner if isinstance(found, pl.List) else found  # type: ignore[return-value]

    operands = node.meta.pop()
    for operand in operands:
        if found := _compared_as_text(operand, frame, numeric):
            return found
    kinds = list(map(kind, operands))
    if pl.String not in kinds:
        return set()
    names = set(node.meta.root_names())
    is_mixed = any(each.is_numeric() for each in kinds)
    if all(each.meta.is_column() for each in operands) and _ORDERING.search(str(node)):
        is_mixed |= bool(names & numeric)
    return names if is_mixed and _is_test(node, frame) else set()


def _is_test(node: pl.Expr, frame: pl.LazyFrame) -> bool:
    try:
        return frame.select(node).collect_schema().dtypes() == [pl.Boolean]
    except pl.exceptions.PolarsError:
        return True  # polars itself refuses the mixture.


def _why_not_numbers(column: pl.Series) -> str:
    if column.dtype != pl.String:
        return ""
    try:
        numbers.as_numbers(column)
    except numbers.NumberError as error:
        advice = "Correct the cell"
        if error.is_ambiguous:
            advice = "Write its numbers plainly, such as 1234.5"
        elif not column.str.contains("[0-9],[0-9]|[0-9]%").any():
            name = column.name if column.name.isidentifier() else f'"{column.name}"'
            advice += f", or write TRY_CAST({name} AS DOUBLE) to take such cells as null"
        return f" Column {quote(column.name)} holds {error}. {advice}."
    return ""
