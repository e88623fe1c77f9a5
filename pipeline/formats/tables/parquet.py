"""Parquet files as pieces of a pool."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from equipoise.core.compiled import Array, one_array
from equipoise.core.errors import quote
from equipoise.core.files import remote, storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import values
from equipoise.pipeline.formats.piece import (
    GRAIN,
    TASK_BYTES,
    TASK_ROWS,
    TASK_TEXT_BYTES,
    Notes,
    Piece,
    ReadOptions,
    damaged,
)
from equipoise.pipeline.formats.sources.content import RangeReader
from equipoise.pipeline.formats.tables.columns import Columns, choose_columns
from equipoise.pipeline.formats.tables.rows import Rows
from equipoise.pipeline.formats.tables.table import TablePiece

MAGIC = b"PAR1"
_ROWS_SAMPLED = 200
_ROWS_WITH_IMAGES = 256
_REPETITIVE_BYTES = 4


@dataclass(frozen=True, kw_only=True)
class ParquetPiece(TablePiece):
    """`count` rows of these row groups, after the first `skip`."""

    groups: list[int]
    skip: int
    count: int

    def rows(self, options: ReadOptions) -> Rows:
        return _ParquetRows(self.file, self.groups, self.skip, self.count, self.first_row)


@contextmanager
def naming_damage(url: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError, OSError) as error:
        if getattr(error, "errno", None):
            raise  # The system's complaint, not Arrow's.
        raise damaged(url, f"not readable as Parquet ({str(error).strip()})") from error


def open_parquet(file: FileInfo, as_dictionary: list[str] | None = None) -> pq.ParquetFile:
    source = RangeReader(file) if storage.is_remote(file.url) else pa.OSFile(file.url)
    with naming_damage(file.url):
        return pq.ParquetFile(
            source,
            buffer_size=remote.TRANSFER_BYTES,
            read_dictionary=as_dictionary,
            pre_buffer=False,
            page_checksum_verification=True,
        )


class _ParquetRows(Rows):
    def __init__(
        self, file: FileInfo, groups: list[int], skip: int, count: int, first_row: int
    ) -> None:
        self._file, self._parquet = file, open_parquet(file)
        self._groups, self._skip, self._first_row = groups, skip, first_row
        super().__init__(file.url, self._parquet.schema_arrow.names, count)

    def column(self, name: str) -> pa.Array:
        self._check_expansion(name)
        batches = self._batches(
            [name], min(self._skip + self.count, 1 << 16 if self._skip else TASK_ROWS)
        )
        kind = self._parquet.schema_arrow.field(name).type
        return one_array(pa.chunked_array([batch[name] for _, batch in batches], kind))

    def may_hold_text(self, name: str) -> bool:
        return values.is_text(self._parquet.schema_arrow.field(name).type)

    def holds_bytes(self, name: str) -> bool:
        kind = self._parquet.schema_arrow.field(name).type
        if pa.types.is_struct(kind):
            return bool(kind.get_field_index("bytes") >= 0)
        return kind in (pa.binary(), pa.large_binary(), pa.binary_view())

    def has_all_bytes(self, name: str) -> bool:
        chunks = _chunks(self._parquet.metadata, self._groups, (name, f"{name}.bytes"))
        return all(chunk.statistics and chunk.statistics.null_count == 0 for chunk in chunks)

    def values(self, name: str) -> Iterator[Any]:
        for _, batch in self._batches([name], _ROWS_WITH_IMAGES):
            yield from batch[name].to_pylist()

    def place(self, row: int) -> str:
        return f"{self.url}, row {self._first_row + row:,}"

    def documents(self, rows: Array) -> Iterator[dict[str, Any]]:
        for start, batch in self._batches(None, _ROWS_WITH_IMAGES):
            low, high = np.searchsorted(rows, [start, start + len(batch)])
            yield from _json_ready(batch.take(rows[low:high] - start)).to_pylist()

    def _check_expansion(self, name: str) -> None:
        """A few stored bytes per row can stand for one huge string, repeated."""
        stored = sum(
            each.total_uncompressed_size
            for each in _chunks(self._parquet.metadata, self._groups, (name,))
        )
        if (
            not self.may_hold_text(name)
            or stored > _REPETITIVE_BYTES * self.count + limits.CAPTION_BYTES
        ):
            return
        with naming_damage(self.url):
            coded = open_parquet(self._file, [name]).read_row_groups(self._groups, [name])[name]
        chunks = coded.slice(self._skip, self.count).chunks
        sizes = (
            pc.binary_length(each.dictionary.cast(pa.large_binary())).take(each.indices)
            for each in chunks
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
        with naming_damage(self.url):
            for batch in self._parquet.iter_batches(
                max(size, 1), self._groups, names, use_threads=False
            ):
                start, end = max(position, 0), min(position + len(batch), self.count)
                if start < end:
                    yield start, batch.slice(start - position, end - start)
                position += len(batch)
                if position >= self.count:
                    return


def _json_ready(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Python's datetime cannot hold nanoseconds, and JSON will hold text anyway."""
    for position, field in enumerate(batch.schema):
        if pa.types.is_timestamp(field.type):
            batch = batch.set_column(position, field.name, batch[position].cast(pa.string()))
    return batch


def _chunks(metadata: Any, groups: list[int], paths: tuple[str, ...]) -> Iterator[Any]:
    """The column chunks at or below these paths."""
    below = tuple(f"{path}." for path in paths if f"{path}.bytes" not in paths)
    leaves = (metadata.schema.column(at).path for at in range(metadata.num_columns))
    wanted = [at for at, path in enumerate(leaves) if path in paths or path.startswith(below)]
    return (metadata.row_group(group).column(at) for group in groups for at in wanted)


def parquet_pieces(file: FileInfo, options: ReadOptions, notes: Notes) -> list[Piece]:
    """Runs of small row groups, single large ones, and slices of huge ones."""
    metadata = open_parquet(file).metadata
    groups = list(range(metadata.num_row_groups))
    first = _ParquetRows(file, groups, 0, min(metadata.num_rows, _ROWS_SAMPLED), 0)
    if not first.count:
        return []
    columns = choose_columns(first, options, notes)
    pieces: list[Piece] = []
    run: list[int] = []
    row, count, cost = 0, 0, 0.0
    for group in groups:
        run.append(group)
        count += metadata.row_group(group).num_rows
        cost += _cost(metadata, group, columns)
        if count and (cost >= GRAIN or group == groups[-1]):
            step = math.ceil(count / (math.ceil(cost) if cost > 2 else 1))
            pieces += [
                ParquetPiece(
                    file=file,
                    cost=cost * min(step, count - skip) / count,
                    columns=columns,
                    first_row=row + skip,
                    groups=run,
                    skip=skip,
                    count=min(step, count - skip),
                )
                for skip in range(0, count, step)
            ]
            run, row, count, cost = [], row + count, 0, 0.0
    return pieces


def _cost(metadata: Any, group: int, columns: Columns) -> float:
    def size(name: str | None) -> int:
        chunks = _chunks(metadata, [group], (name,) if name else ())
        return sum(chunk.total_uncompressed_size for chunk in chunks)

    return max(
        float(metadata.row_group(group).num_rows) / TASK_ROWS,
        size(columns.caption) / TASK_TEXT_BYTES,
        size(columns.image) / TASK_BYTES,
    )
