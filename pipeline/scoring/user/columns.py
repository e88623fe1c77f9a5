"""Checks what a user's scorer returns, and that its columns stay the same throughout a job."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.scoring.names import check_column_name

_NOTHING, _WHOLE, _NUMBERS = "nulls", "whole numbers", "numbers"
DTYPES: dict[str, pl.DataType] = {
    _NOTHING: pl.Float64(),
    _WHOLE: pl.Int64(),
    _NUMBERS: pl.Float64(),
    "text": pl.String(),
    "true or false": pl.Boolean(),
}


@dataclass(frozen=True)
class ColumnKinds:
    """What a scorer has put into each of its columns so far, as the keys of `DTYPES`."""

    scorer: str
    # None until it has been called.
    kinds: dict[str, str] | None = None

    def adding(self, found: dict[str, str] | None, key: str) -> "ColumnKinds":
        """Take in the columns of further pairs, the first of which has this key."""
        if self.kinds is None or found is None:
            return ColumnKinds(self.scorer, self.kinds or found)
        place = f"for the batch from sample {quote(key)} on"
        if found.keys() != self.kinds.keys():
            raise InputError(
                f"The scorer {self.scorer} returned the columns {list_names(list(found))} {place}, "
                f"and {list_names(list(self.kinds))} for another. Always return the same columns, "
                "with None where there is no value."
            )
        merged = {}
        for name, kind in self.kinds.items():
            both = {kind, found[name]} - {_NOTHING}
            if len(both) > 1 and both != {_WHOLE, _NUMBERS}:
                raise InputError(
                    f"The type of the column {quote(name)} changes between batches: the scorer "
                    f"{self.scorer} returned {found[name]} {place}, and {kind} for another. Keep "
                    "to one type, with None where there is no value."
                )
            merged[name] = min(both, default=_NOTHING)
        return ColumnKinds(self.scorer, merged)


def checked_columns(
    returned: object, scorer: str, keys: list[str]
) -> tuple[pl.DataFrame, dict[str, str]]:
    """Turn the result of one call into a table, and name the kind of each column."""
    if not isinstance(returned, Mapping) or not returned:
        what = "no columns" if isinstance(returned, Mapping) else type(returned).__name__
        raise InputError(
            f"The scorer {scorer} returned {what}. Return a dict with a list or an array for each "
            'column, as in {"length": [len(text) for text in batch.captions]}.'
        )
    columns, kinds = [], {}
    for name, values in returned.items():
        check_column_name(name, f"the scorer {scorer}")
        try:
            column = _as_array(values, len(keys))
            kinds[name] = _kind_of(column)
            dtype = pl.Null if kinds[name] == _NOTHING else DTYPES[kinds[name]]
            columns.append(pl.Series(name, column).cast(dtype))
        except (ValueError, TypeError, RuntimeError, OverflowError, pl.exceptions.PolarsError) as e:
            raise InputError(
                f"The column {quote(name)} of the scorer {scorer}, for the batch from sample "
                f"{quote(keys[0])} on: {str(e).rstrip('.')}. Return one number, text, truth value "
                "or None for each pair."
            ) from None
    return pl.DataFrame(columns), kinds


def _as_array(values: object, count: int) -> pa.Array:
    if hasattr(values, "__array__") and not isinstance(values, pl.Series | pa.Array):
        array = np.asarray(values)
        # A linear layer gives a column of width 1.
        array = array[:, 0] if array.shape[1:] == (1,) else array
        if array.ndim != 1:
            raise ValueError(f"it has the shape {array.shape}, for {count:,} pairs")
        values = array.tolist()
    if not isinstance(values, list | tuple | range | pl.Series | pa.Array):
        raise TypeError(f"it is one {type(values).__name__}, and not a list or an array")
    if len(values) != count:
        raise ValueError(f"its length is {len(values):,}, and the batch has {count:,} pairs")
    items: list[Any] = values.to_pylist() if isinstance(values, pa.Array) else list(values)
    # NumPy's and torch's single numbers. NaN becomes null.
    items = [each.item() if getattr(each, "shape", None) == () else each for each in items]
    return pa.array(items, from_pandas=True)


def _kind_of(column: pa.Array) -> str:
    if column.null_count == len(column):
        return _NOTHING
    kinds = {pa.int64(): _WHOLE, pa.float64(): _NUMBERS, pa.string(): "text"}
    if kind := (kinds | {pa.bool_(): "true or false"}).get(column.type):
        return kind
    raise TypeError(f"its values are of type {column.type}")
