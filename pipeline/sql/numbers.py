"""Numbers written as text: one rule for decimal and thousands marks, in every table.

A cell that reads only one way, like `0,5` or `1,234.5`, settles the marks of its whole column.
Without such a cell `1.234` has a decimal point, as programs write it, and `1,234` is refused.
In a file with semicolons `1.234` is refused too, since those suggest a locale with decimal commas.
"""

from collections.abc import Iterable

import polars as pl

from equipoise.core.errors import quote

_MISSING = ["", "na", "n/a", "nan", "null", "none"]
_SPACES = " \u00a0\u202f\u2009'’"


def _written_with(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}([{thousands}{_SPACES}][0-9]{{3}})+"
    if thousands == ",":
        grouped += "|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}"  # Lakhs and crores.
    digits = rf"(([0-9]+|{grouped})([{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"^[-+−]?({digits}(e[-+]?[0-9]+)?|inf|infinity)[{_SPACES}]?%?$"


_WITH_POINT, _WITH_COMMA = _written_with(".", ","), _written_with(",", ".")


class NumberError(ValueError):
    """The cell at `row` is no number or, if `is_ambiguous`, could be either of two."""

    def __init__(self, row: int, problem: str, *, is_ambiguous: bool) -> None:
        super().__init__(problem)
        self.row, self.is_ambiguous = row, is_ambiguous


def present(cells: pl.Series) -> pl.Series:
    """Trimmed and in lower case, with null for the usual spellings of a missing value."""
    cleaned = cells.str.strip_chars().str.to_lowercase()
    return cleaned.set(cleaned.is_in(_MISSING), None)


def as_numbers(cells: pl.Series) -> pl.Series:
    """Integers where all cells are, or else floats. Raises `NumberError` for the first bad cell."""
    texts = present(cells)
    for kind in (pl.Int64, pl.Float64):
        if (plain := texts.cast(kind, strict=False)).null_count() == texts.null_count():
            return plain.fill_nan(None) if kind == pl.Float64 else plain
    decimal, thousands = _marks(cells, texts)
    bare = texts.str.replace_all(f"[{thousands}{_SPACES}%]", "")
    numbers = bare.str.replace_many([decimal, "−"], [".", "-"]).cast(pl.Float64)
    return (numbers / 100).zip_with(texts.str.ends_with("%").fill_null(False), numbers)


def check_points(cells: pl.Series, others: Iterable[pl.Series]) -> None:
    """Raise `NumberError` for a cell like `1.200`, in a column of a file with semicolons.

    It passes if its column settles the marks, or one of the `others` has decimal points.
    """
    texts = present(cells)
    rows = texts.str.contains(".", literal=True).arg_true()
    if len(rows) and _all_fit(texts, _WITH_COMMA) and _all_fit(texts, _WITH_POINT):
        columns = map(present, others)
        if not any(_all_fit(it, _WITH_POINT) and not _all_fit(it, _WITH_COMMA) for it in columns):
            problem = (
                f"{quote(cells[rows[0]])}, which is ambiguous: in a file with semicolons, its "
                "point could mark thousands or decimals"
            )
            raise NumberError(rows[0], problem, is_ambiguous=True)


def _all_fit(texts: pl.Series, pattern: str) -> bool:
    return texts.str.contains(pattern).all()


def _marks(cells: pl.Series, texts: pl.Series) -> tuple[str, str]:
    def first(rows: pl.Series) -> int | None:
        return next(iter(rows.arg_true()), None)

    fits_point, fits_comma = texts.str.contains(_WITH_POINT), texts.str.contains(_WITH_COMMA)
    if (row := first(~fits_point & ~fits_comma)) is not None:
        raise NumberError(row, f"the text {quote(cells[row])}", is_ambiguous=False)
    point, comma = first(~fits_comma), first(~fits_point)
    if point is not None and comma is not None:
        problem = f"{quote(cells[point])} and {quote(cells[comma])}, whose decimal marks differ"
        raise NumberError(max(point, comma), problem, is_ambiguous=True)
    if comma is not None:
        return ",", "."
    if point is None and (row := first(texts.str.contains(",", literal=True))) is not None:
        problem = f"{quote(cells[row])}, whose comma could mark decimals or thousands"
        raise NumberError(row, problem, is_ambiguous=True)
    return ".", ","
