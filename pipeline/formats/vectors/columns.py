"""Vectors in a table's own columns, as lists of numbers."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.pipeline import limits
from equipoise.pipeline.formats.piece import Column
from equipoise.pipeline.formats.tables.rows import Rows
from equipoise.pipeline.formats.vectors.arrays import BATCH_ROWS


def width_of(table: Rows, name: str) -> int | None:
    """The length of the column's first vector; None if it holds something else."""
    for batch in table.batches(name, BATCH_ROWS):
        if (lists := _as_lists(batch)) is None:
            return None
        if len(lengths := pc.list_value_length(lists).drop_null()) and (
            most := pc.max(lengths).as_py()
        ):
            return most if most <= limits.VECTOR_WIDTH else None
    return None


def column_batches(table: Rows, name: str, width: int, rows: Array) -> Iterator[Array]:
    """These rows, which are in order. A null or empty cell gives NaNs."""
    start = 0
    for batch in table.batches(name, BATCH_ROWS):
        wanted = rows[slice(*np.searchsorted(rows, [start, start + len(batch)]))]
        if (lists := _as_lists(batch)) is None:
            raise InputError(
                f"{table.place(start)}: column {quote(name)} holds other than vectors."
            )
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


def _as_lists(column: Column) -> pa.Array | None:
    try:
        lists = pa.array(column) if isinstance(column, list) else column
        lists = lists.storage if isinstance(lists, pa.ExtensionArray) else lists
        kind = getattr(lists.type, "value_type", lists.type)
        is_numbers = pa.types.is_floating(kind) or pa.types.is_integer(kind) or kind == pa.null()
        return lists.cast(pa.large_list(pa.float32()), safe=False) if is_numbers else None
    except (pa.ArrowException, OverflowError, UnicodeError):
        return None
