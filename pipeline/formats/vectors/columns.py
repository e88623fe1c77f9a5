"""Vectors in a table's own columns, as lists of numbers, which may be nested or spelt out."""

from collections.abc import Iterator

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import cells, values
from equipoise.pipeline.formats.piece import Column
from equipoise.pipeline.formats.tables.rows import Rows
from equipoise.pipeline.formats.vectors.arrays import BATCH_ROWS

# What JSON, NumPy, PyTorch and PostgreSQL write around the numbers.
_WRAPPING = r"(?:np\.float\d+|array|tensor)\(|,\s*(?:dtype|device|grad_fn)=[^)]*|[\[\](){}]"
_SEVERAL = "several vectors in a row. Reduce them to one, such as their mean"
_VECTORS_TRIED = 8
_ANOTHER_LIST = r"\]\s*,?\s*\["


class NotVectorsError(ValueError):
    """Says what a column holds instead, so as to follow "it holds"."""


def width_of(table: Rows, name: str) -> int:
    """Find the length of a column's first vectors. Raises `NotVectorsError` if it has none."""
    sample = next(filter(None, table.filled(name, _VECTORS_TRIED)), [])
    width = int(pc.max(pc.list_value_length(_as_lists(sample))).as_py() or 0)
    if not 0 < width <= limits.VECTOR_WIDTH:
        raise NotVectorsError(
            f"lists of over {limits.VECTOR_WIDTH:,} numbers, the limit" if width else "no values"
        )
    return width


def column_batches(table: Rows, name: str, width: int, rows: Array) -> Iterator[Array]:
    """These rows, which are in order. A null or empty cell gives NaNs."""
    start = 0
    for batch in (
        table.batches(name, BATCH_ROWS) if name in table.names else [table.find(name) or []]
    ):
        wanted = rows[slice(*np.searchsorted(rows, [start, start + len(batch)]))]
        try:
            lists = _as_lists(batch)
        except NotVectorsError as error:
            raise InputError(
                f"{table.place(start)} or later: column {quote(name)} holds {error}."
            ) from None
        lists, start = lists.take(wanted - start), start + len(batch)
        lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
        if len(odd := np.flatnonzero((lengths != width) & (lengths > 0))):
            raise InputError(
                f"{table.place(wanted[odd[0]])}: {quote(name)} has {lengths[odd[0]]:,} numbers, "
                f"where other rows have {width:,}."
            )
        vectors = np.full((len(wanted), width), np.nan, np.float32)
        vectors[lengths > 0] = lists.flatten().to_numpy(zero_copy_only=False).reshape(-1, width)
        if len(wanted):
            yield vectors


def _as_lists(column: Column) -> pa.Array:
    """Convert a column to flat lists of float32, or raise `NotVectorsError`."""
    try:
        lists = pa.array(column) if isinstance(column, list) else column
        lists = lists.storage if isinstance(lists, pa.ExtensionArray) else lists
        lists = _parsed(pl.Series(values.texts(lists))) if values.is_text(lists.type) else lists
        while _is_list(lists.type) and _is_list(lists.type.value_type):
            lists = _unwrapped(lists)
        kind = lists.type.value_type if _is_list(lists.type) else None
        if lists.type == pa.null() or (kind is not None and _is_number(kind)):
            return lists.cast(pa.large_list(pa.float32()), safe=False)
    except (pa.ArrowException, OverflowError, UnicodeError):
        pass
    first = next((each for each in values.items(column) if not cells.is_blank(each)), None)
    raise NotVectorsError(f"{quote(first)}, which is no list of numbers")


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind) or kind == pa.null())


def _unwrapped(lists: pa.Array) -> pa.Array:
    """Take each row's one inner list. A model gives a batch of one vector in that shape."""
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    if lengths.max(initial=0) > 1:
        raise NotVectorsError(_SEVERAL)
    return lists.flatten().take(pa.array(np.cumsum(lengths) - 1, mask=lengths == 0))


def _parsed(texts: pl.Series) -> pa.Array:
    """Read vectors that are spelt out, with either commas or spaces between their numbers."""
    if texts.str.contains(_ANOTHER_LIST).any():
        raise NotVectorsError(_SEVERAL)
    if texts.str.contains(r"\d[\s,]+\.\.\.").any():
        raise NotVectorsError("vectors that were printed with `...` for most of their numbers")
    bare = texts.str.replace_all(_WRAPPING, "").str.strip_chars()
    bare = bare.set(bare.str.to_lowercase().is_in(cells.BLANKS).fill_null(False), None)
    has_commas = bare.str.contains(",", literal=True).any()
    words = bare.str.split(",") if has_commas else bare.str.extract_all(r"[^\s;]+")
    numbers = words.list.eval(pl.element().str.strip_chars().cast(pl.Float64, strict=False))
    if len(bad := (numbers.list.drop_nulls().list.len() < numbers.list.len()).arg_true()):
        raise NotVectorsError(f"{quote(texts[bad[0]])}, which is no list of numbers")
    return numbers.to_arrow()
