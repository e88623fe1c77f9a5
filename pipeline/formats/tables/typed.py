"""What Parquet and Arrow files share: typed columns, stored in groups of rows."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, one_array
from equipoise.core.errors import quote
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import documents, values
from equipoise.pipeline.formats.piece import GRAIN, TASK_ROWS
from equipoise.pipeline.formats.sources.errors import damaged
from equipoise.pipeline.formats.tables.rows import Rows

_ROWS_WITH_IMAGES = 256
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


@contextmanager
def naming_damage(url: str, kind: str = "Parquet") -> Iterator[None]:
    """Turn Arrow's errors in the block into one that names the damaged file."""
    try:
        yield
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError, OSError) as error:
        if getattr(error, "errno", None):
            raise  # The system's complaint, not Arrow's.
        raise damaged(url, f"not readable as {kind} ({str(error).strip()})") from error


class TypedRows(Rows):
    """`count` rows of some groups, after their first `skip`."""

    def __init__(self, url: str, schema: pa.Schema, skip: int, count: int, first_row: int) -> None:
        super().__init__(url, schema.names, count)
        self._schema, self._skip, self._first_row = schema, skip, first_row

    @abstractmethod
    def _all_batches(self, names: list[str] | None, size: int) -> Iterator[pa.RecordBatch]:
        """The rows of the groups, at most `size` at a time."""

    @abstractmethod
    def _dictionary_coded(self, name: str) -> pa.ChunkedArray | None:
        """The column of the groups as it is stored, if that may be far less than it stands for."""

    def column(self, name: str) -> pa.Array:
        self._check_expansion(name)
        batches = self._batches(
            [name], min(self._skip + self.count, 1 << 16 if self._skip else TASK_ROWS)
        )
        return one_array(pa.chunked_array([batch[name] for _, batch in batches], self._type(name)))

    def batches(self, name: str, size: int) -> Iterator[pa.Array]:
        return (batch[name] for _, batch in self._batches([name], size))

    def may_hold_text(self, name: str) -> bool:
        return values.is_text(self._type(name))

    def may_hold_objects(self, name: str) -> bool:
        return bool(pa.types.is_nested(self._type(name)))

    def may_hold_images(self, name: str) -> bool:
        kind = self._type(name)
        kind = getattr(kind, "value_type", kind)
        if pa.types.is_struct(kind):
            return _has_field(kind, "path") or any(field.type in _BYTES for field in kind)
        return kind in _BYTES or values.is_text(kind)

    def holds_bytes(self, name: str) -> bool:
        return self._type(name) in _BYTES or _has_field(self._type(name), "bytes")

    def class_names(self, name: str) -> list[str]:
        """Hugging Face describes a `ClassLabel` in the schema's metadata."""
        with suppress(KeyError, TypeError, ValueError):
            features = documents.parse(self._schema.metadata[b"huggingface"])["info"]["features"]
            return list(map(str, documents.follow(features, f"{name}.names")))
        return []

    def values(self, name: str) -> Iterator[Any]:
        for _, batch in self._batches([name], _ROWS_WITH_IMAGES):
            yield from values.items(batch[name])

    def place(self, row: int) -> str:
        return f"{self.url}, row {self._first_row + row:,}"

    def documents(self, rows: Array) -> Iterator[dict[str, Any]]:
        for start, batch in self._batches(None, _ROWS_WITH_IMAGES):
            low, high = np.searchsorted(rows, [start, start + len(batch)])
            if low < high:
                yield from _json_ready(_take(batch, rows[low:high] - start)).to_pylist()

    def _type(self, name: str) -> pa.DataType:
        return self._schema.field(name).type

    def _check_expansion(self, name: str) -> None:
        """A few stored bytes per row can stand for one huge string, repeated."""
        coded = self._dictionary_coded(name) if self.may_hold_text(name) else None
        if coded is None:
            return
        sizes = (
            pc.binary_length(each.dictionary.cast(pa.large_binary())).take(each.indices)
            for each in coded.slice(self._skip, self.count).chunks
            if pa.types.is_dictionary(each.type)
        )
        if sum(pc.sum(each).as_py() or 0 for each in sizes) > limits.EXPANDED_COLUMN_BYTES:
            limit = limits.show(limits.EXPANDED_COLUMN_BYTES)
            raise damaged(
                self.place(0),
                f"column {quote(name)} expands past the limit of {limit} for one task",
            )

    def _batches(self, names: list[str] | None, size: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        """The piece's rows in batches, each with the number of its first row."""
        position = -self._skip
        for batch in self._all_batches(names, max(size, 1)):
            start, end = max(position, 0), min(position + len(batch), self.count)
            if start < end:
                yield start, batch.slice(start - position, end - start)
            position += len(batch)
            if position >= self.count:
                return


def _has_field(kind: pa.DataType, name: str) -> bool:
    return bool(pa.types.is_struct(kind) and kind.get_field_index(name) >= 0)


def _take(batch: pa.RecordBatch, rows: Array) -> pa.RecordBatch:
    try:
        return batch.take(rows)
    except pa.ArrowNotImplementedError:  # For the string views that polars writes.
        return pa.concat_batches([batch.slice(row, 1) for row in rows.tolist()])


def _json_ready(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Python's datetime cannot hold nanoseconds, and JSON will hold text anyway."""
    for position, field in enumerate(batch.schema):
        if pa.types.is_timestamp(field.type):
            batch = batch.set_column(position, field.name, batch[position].cast(pa.string()))
    return batch


class Span(NamedTuple):
    """Some rows of a file, and the row groups or batches that hold them."""

    groups: list[int]
    first_row: int
    skip: int
    rows: int
    cost: float


def spans(counts: Sequence[int], costs: Sequence[float]) -> Iterator[Span]:
    """Runs of small groups, single large ones, and slices of huge ones."""
    run: list[int] = []
    row, count, cost = 0, 0, 0.0
    for group, (rows, share) in enumerate(zip(counts, costs, strict=True)):
        run.append(group)
        count, cost = count + rows, cost + share
        if count and (cost >= GRAIN or group == len(counts) - 1):
            step = math.ceil(count / (math.ceil(cost) if cost > 2 else 1))
            for skip in range(0, count, step):
                taken = min(step, count - skip)
                yield Span(run, row + skip, skip, taken, cost * taken / count)
            run, row, count, cost = [], row + count, 0, 0.0
