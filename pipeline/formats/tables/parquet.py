"""Parquet files as pieces of a pool."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from equipoise.core.files import remote, storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.piece import (
    TASK_BYTES,
    TASK_ROWS,
    TASK_TEXT_BYTES,
    Notes,
    Piece,
    ReadOptions,
)
from equipoise.pipeline.formats.sources.ranges import RangeReader
from equipoise.pipeline.formats.tables.columns import Columns, choose_columns
from equipoise.pipeline.formats.tables.plain import plain_file, stored_file
from equipoise.pipeline.formats.tables.preview import Preview
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED, Rows
from equipoise.pipeline.formats.tables.table import TablePiece, task_rows
from equipoise.pipeline.formats.tables.typed import TypedRows, naming_damage, spans

MAGIC = b"PAR1"
_REPETITIVE_BYTES = 4


@dataclass(frozen=True, kw_only=True)
class ParquetPiece(TablePiece):
    """`count` rows of these row groups, after the first `skip`."""

    groups: list[int]
    skip: int

    def rows(self, options: ReadOptions) -> Rows:
        source = stored_file(self.file, self.copy, options)
        return _ParquetRows(
            self.file.url, source, self.groups, self.skip, self.count, self.first_row
        )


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


class _ParquetRows(TypedRows):
    def __init__(
        self, url: str, source: FileInfo, groups: list[int], skip: int, count: int, first_row: int
    ) -> None:
        self._source, self._parquet, self._groups = source, open_parquet(source), groups
        super().__init__(url, self._parquet.schema_arrow, skip, count, first_row)

    def has_all_bytes(self, name: str) -> bool:
        chunks = _chunks(self._parquet.metadata, self._groups, (name, f"{name}.bytes"))
        return all(chunk.statistics and chunk.statistics.null_count == 0 for chunk in chunks)

    def _all_batches(self, names: list[str] | None, size: int) -> Iterator[pa.RecordBatch]:
        with naming_damage(self.url):
            yield from self._parquet.iter_batches(size, self._groups, names, use_threads=False)

    def _dictionary_coded(self, name: str) -> pa.ChunkedArray | None:
        chunks = _chunks(self._parquet.metadata, self._groups, (name,))
        stored = sum(chunk.total_uncompressed_size for chunk in chunks)
        if stored > _REPETITIVE_BYTES * self.count + limits.CAPTION_BYTES:
            return None
        with naming_damage(self.url):
            return open_parquet(self._source, [name]).read_row_groups(self._groups, [name])[name]


def _chunks(metadata: Any, groups: list[int], paths: tuple[str, ...]) -> Iterator[Any]:
    """The column chunks at or below these paths."""
    below = tuple(f"{path}." for path in paths if f"{path}.bytes" not in paths)
    leaves = (metadata.schema.column(at).path for at in range(metadata.num_columns))
    wanted = [at for at, path in enumerate(leaves) if path in paths or path.startswith(below)]
    return (metadata.row_group(group).column(at) for group in groups for at in wanted)


def parquet_pieces(file: FileInfo, options: ReadOptions, notes: Notes) -> list[Piece]:
    copy = plain_file(file, options)
    source = stored_file(file, copy, options)
    metadata = open_parquet(source).metadata
    groups = list(range(metadata.num_row_groups))
    first = _ParquetRows(file.url, source, groups, 0, min(metadata.num_rows, ROWS_SAMPLED), 0)
    if not first.count:
        return []

    def whole(_: bool) -> Iterator[Rows]:
        if metadata.num_rows > first.count:
            yield _ParquetRows(file.url, source, groups, 0, metadata.num_rows, 0)

    columns = choose_columns(Preview(first, whole), options, notes)
    counts = [metadata.row_group(group).num_rows for group in groups]
    return [
        ParquetPiece(
            file=file,
            copy=copy,
            cost=span.cost,
            columns=columns,
            first_row=span.first_row,
            groups=span.groups,
            skip=span.skip,
            count=span.rows,
        )
        for span in spans(counts, [_cost(metadata, group, columns) for group in groups])
    ]


def _cost(metadata: Any, group: int, columns: Columns) -> float:
    def size(name: str | None) -> int:
        chunks = _chunks(metadata, [group], (name,) if name else ())
        return sum(chunk.total_uncompressed_size for chunk in chunks)

    return max(
        float(metadata.row_group(group).num_rows) / task_rows(columns, TASK_ROWS),
        size(columns.caption) / TASK_TEXT_BYTES,
        size(columns.image) / TASK_BYTES,
    )
