"""Arrow streams, as Hugging Face's `save_to_disk` writes them, and Arrow or Feather files."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.piece import TASK_BYTES, Notes, Piece, ReadOptions
from equipoise.pipeline.formats.sources import compression
from equipoise.pipeline.formats.sources.errors import damaged
from equipoise.pipeline.formats.sources.ranges import RangeReader
from equipoise.pipeline.formats.tables import ipc
from equipoise.pipeline.formats.tables.columns import choose_columns
from equipoise.pipeline.formats.tables.plain import plain_file, stored_file
from equipoise.pipeline.formats.tables.preview import Preview
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED, Rows
from equipoise.pipeline.formats.tables.table import TablePiece, task_rows
from equipoise.pipeline.formats.tables.typed import TypedRows, naming_damage, spans

MAGICS = (ipc.FILE_MAGIC, ipc.CONTINUATION)


@dataclass(frozen=True, kw_only=True)
class ArrowPiece(TablePiece):
    """`count` rows of the batches in these byte ranges, after the first `skip`."""

    ranges: list[list[int]]
    skip: int

    def rows(self, options: ReadOptions) -> Rows:
        table = _read(self.file.url, stored_file(self.file, self.copy, options), self.ranges)
        return ArrowRows(self.file.url, table, self.skip, self.count, self.first_row)


class ArrowRows(TypedRows):
    """Rows of a table that is in memory."""

    def __init__(self, url: str, table: pa.Table, skip: int, count: int, first_row: int) -> None:
        super().__init__(url, table.schema, skip, count, first_row)
        self._table = table

    def _all_batches(self, names: list[str] | None, size: int) -> Iterator[pa.RecordBatch]:
        yield from (self._table if names is None else self._table.select(names)).to_batches(size)

    def _dictionary_coded(self, name: str) -> pa.ChunkedArray:
        return self._table[name]


def _read(url: str, source: FileInfo, ranges: list[list[int]]) -> pa.Table:
    with naming_damage(url, "Arrow"):
        whole = io.BufferedReader(RangeReader(source))
        is_file = whole.peek().startswith(ipc.FILE_MAGIC)
        schema = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(whole).schema
        parts = (chunk for span in ranges for chunk in storage.read_chunks(source.url, *span))
        table = pa.ipc.open_stream(b"".join([schema.serialize(), *parts])).read_all()
        # Arrow trusts a file's offsets, and would follow a wrong one out of its buffers.
        table.validate(full=True)
        return table.cast(pa.schema(map(_without_coded_views, table.schema)))


def _without_coded_views(field: pa.Field) -> pa.Field:
    """polars writes dictionaries of string views, which Arrow cannot decode."""
    if not (pa.types.is_dictionary(field.type) and field.type.value_type == pa.string_view()):
        return field
    return field.with_type(pa.dictionary(field.type.index_type, pa.large_string()))


def _ranges(messages: list[ipc.Message], places: list[int]) -> list[list[int]]:
    """Of these batches and the dictionaries before them, with neighbours joined."""
    ranges: list[list[int]] = []
    for place, message in enumerate(messages[: places[-1] + 1]):
        if message.rows is not None and place < places[0]:
            continue
        if ranges and ranges[-1][1] == message.start:
            ranges[-1][1] = message.end
        else:
            ranges.append([message.start, message.end])
    return ranges


def arrow_pieces(file: FileInfo, options: ReadOptions, notes: Notes) -> list[Piece]:
    """Cut an Arrow file into pieces."""
    copy = plain_file(file, options)
    source = stored_file(file, copy, options)
    try:
        messages = ipc.list_messages(source)
        compression.check_expansion(file.size, sum(each.expanded for each in messages))
    except compression.CompressionError as error:
        raise damaged(file.url, error) from error
    except ValueError as error:
        raise damaged(file.url, f"not readable as Arrow ({error})") from error
    places = [place for place, message in enumerate(messages) if message.rows]
    if not places:
        return []
    counts = [messages[place].rows or 0 for place in places]
    sampled = next(
        (at + 1 for at in range(len(counts)) if sum(counts[:at]) + counts[at] >= ROWS_SAMPLED), None
    )
    first = _read(file.url, source, _ranges(messages, places[:sampled]))
    rows = ArrowRows(file.url, first, 0, min(len(first), ROWS_SAMPLED), 0)
    # A batch is loaded whole, so slicing it for its size alone would gain nothing.
    sizes = [min(messages[place].expanded / TASK_BYTES, 1) for place in places]

    def whole(_: bool) -> Iterator[Rows]:
        for span in spans(counts, sizes):
            table = _read(file.url, source, _ranges(messages, [places[at] for at in span.groups]))
            yield ArrowRows(file.url, table, span.skip, span.rows, span.first_row)

    columns = choose_columns(Preview(rows, whole), options, notes)
    costs = [
        max(count / task_rows(columns), size) for count, size in zip(counts, sizes, strict=True)
    ]
    return [
        ArrowPiece(
            file=file,
            copy=copy,
            cost=span.cost,
            columns=columns,
            first_row=span.first_row,
            ranges=_ranges(messages, [places[group] for group in span.groups]),
            skip=span.skip,
            count=span.rows,
        )
        for span in spans(counts, costs)
    ]
