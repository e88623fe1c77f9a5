"""Keyword lists and target tables."""

import math

import polars as pl

from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.pipeline import limits
from equipoise.pipeline.formats.lists.reader import (
    BLANK,
    KEYWORD_NAMES,
    WEIGHT_NAMES,
    ListTable,
    pick_column,
    read_list,
    tidy_keywords,
)
from equipoise.pipeline.sql import numbers


class NoKeywordsError(InputError):
    """The file is sound, and empty."""


def read_keywords(
    location: str,
    code_page: str | None,
    warnings: list[str],
    names: tuple[str, ...] = KEYWORD_NAMES,
) -> pl.Series:
    """Read the distinct keywords, in the list's order. In a table, `names` find their column."""
    table = read_list(location, code_page, warnings, is_target=False, names=names)
    column = pick_column(table, names, 0 if len(table.columns) == 1 else None)
    keywords = tidy_keywords(table, column)
    if 2 * keywords.str.contains("\t", literal=True).sum() > len(keywords):
        raise InputError(
            f"{location}: most lines hold a tab, so this is a table. Give one keyword per line, "
            "or a .tsv file with a column called `keyword`."
        )
    keywords = keywords.filter(keywords != "").unique(maintain_order=True)
    if keywords.is_empty():
        raise NoKeywordsError(f"{location}: it holds no keywords.")
    if len(keywords) > limits.KEYWORDS:
        raise InputError(f"{location}: over the limit of {limits.KEYWORDS:,} keywords.")
    return keywords.alias("keyword")


def write_keywords(url: str, keywords: pl.Series) -> None:
    """Write a keyword list, one keyword to a line."""
    storage.write_bytes(url, (keywords + "\n").str.join().item().encode())


def read_target(
    location: str, code_page: str | None, warnings: list[str], column: str | None = None
) -> dict[str, float]:
    """Weights by keyword, or by the values of `column`, of which a blank one stands for null."""
    names, noun = (("value", column), "value") if column else (KEYWORD_NAMES, "keyword")
    table = read_list(location, code_page, warnings, is_target=True)
    is_pair = len(table.columns) == 2
    keyword_column = pick_column(table, names, 0 if is_pair else None)
    other = (
        [each is keyword_column for each in table.columns.values()].index(False)
        if is_pair
        else None
    )
    cells = [
        (cell or "").strip(BLANK) for cell in pick_column(table, WEIGHT_NAMES, other).to_pylist()
    ]
    amounts = _numbers(table, cells)
    weights: dict[str, float] = {}
    for row, (keyword, cell) in enumerate(
        zip(tidy_keywords(table, keyword_column), cells, strict=True)
    ):
        if not keyword and not cell:
            continue
        weight = amounts[row]
        if not (keyword or column) or weight is None:
            raise InputError(
                f"{table.place(row)}: {quote(keyword)} with {quote(cell)} is not a {noun} with a "
                "weight. Write weights as plain numbers of 0 or more, such as 1234.5."
            )
        if weights.setdefault(keyword, weight) != weight:
            raise InputError(f"{table.place(row)}: {quote(keyword)} already has another weight.")
    if not any(weights.values()):
        raise InputError(f"{location}: no {noun} has a weight above 0.")
    return weights


def _numbers(table: ListTable, cells: list[str]) -> list[float | None]:
    """None for what is no weight."""
    texts = pl.Series(cells, dtype=pl.String)
    try:
        if table.separator == ";":
            numbers.check_points(texts, others=())
        found = numbers.as_numbers(texts).cast(pl.Float64)
    except numbers.NumberError as error:
        raise InputError(
            f"{table.place(error.row)}: the weights hold {error}. "
            "Write weights as plain numbers of 0 or more, such as 1234.5."
        ) from None
    return [each if each is not None and 0 <= each < math.inf else None for each in found]
