"""Lists the batches of an Arrow stream or file, from their headers.

pyarrow tells where a batch lies, and how large it is once decompressed, only by loading it. The
few fields read here are those of `Message.fbs` and `File.fbs` in Arrow's specification.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo

FILE_MAGIC, CONTINUATION = b"ARROW1", b"\xff\xff\xff\xff"
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3
_HEADER_BYTES = 4 << 10


class Message(NamedTuple):
    """`rows` is None for a dictionary, and `expanded` is the size of the body in memory."""

    start: int
    end: int
    rows: int | None
    expanded: int


class _Table(NamedTuple):
    """A table of FlatBuffers, whose fields go by number."""

    buffer: bytes
    at: int

    def number(self, field: int, kind: str) -> int:
        return self._read(kind, at) if (at := self._place(field)) else 0

    def table(self, field: int) -> "_Table | None":
        at = self._place(field)
        return _Table(self.buffer, at + self._read("I", at)) if at else None

    def structs(self, field: int, layout: str) -> list[tuple[int, ...]]:
        if (vector := self.table(field)) is None:
            return []
        size = self._read("I", vector.at) * struct.calcsize(layout)
        return list(struct.iter_unpack(layout, self.buffer[vector.at + 4 :][:size]))

    def _place(self, field: int) -> int:
        index, slot = self.at - self._read("i", self.at), 4 + 2 * field
        offset = self._read("H", index + slot) if slot < self._read("H", index) else 0
        return offset and self.at + offset

    def _read(self, kind: str, at: int) -> int:
        return int(struct.unpack_from(f"<{kind}", self.buffer, at)[0])


def _root(buffer: bytes) -> _Table:
    return _Table(buffer, int.from_bytes(buffer[:4], "little"))


def list_messages(file: FileInfo) -> list[Message]:
    """Dictionaries come before the batches that use them. Raises ValueError for a broken file."""
    try:
        if storage.read_bytes(file.url, 0, len(FILE_MAGIC)) != FILE_MAGIC:
            return list(_in_stream(file))[1:]  # The first is the schema.
        tail = storage.read_bytes(file.url, max(file.size - 10, 0), file.size)
        size, magic = struct.unpack("<I6s", tail)
        if magic != FILE_MAGIC or size > file.size - 10:
            raise ValueError("it is cut short")
        footer = _root(storage.read_bytes(file.url, file.size - 10 - size, file.size - 10))
        blocks = footer.structs(2, "<qi4xq") + footer.structs(3, "<qi4xq")
        return list(filter(None, (_message(file, start) for start, *_ in blocks)))
    except (struct.error, OverflowError) as error:
        raise ValueError("a header is broken or cut short") from error


def _in_stream(file: FileInfo) -> Iterator[Message]:
    start = 0
    while start < file.size and (message := _message(file, start)):
        yield message
        start = message.end


def _message(file: FileInfo, start: int) -> Message | None:
    """None for the mark that ends a stream."""
    if not 0 <= start < file.size:
        raise ValueError("it is cut short")
    head = storage.read_bytes(file.url, start, min(start + _HEADER_BYTES, file.size))
    prefix = 8 if head.startswith(CONTINUATION) else 4
    if not (size := struct.unpack_from("<I", head, prefix - 4)[0]):
        return None
    if (body := start + prefix + size) > file.size:
        raise ValueError("it is cut short")
    message = _root((head + storage.read_bytes(file.url, start + len(head), body))[prefix:])
    kind, batch, end = message.number(1, "B"), message.table(2), body + message.number(3, "Q")
    if end > file.size:
        raise ValueError("it is cut short")
    if batch and kind == _DICTIONARY_BATCH:
        batch = batch.table(1)
    elif kind != _RECORD_BATCH:
        batch = None
    expanded = end - body
    if batch and batch.table(3):
        # A compressed buffer opens with its true length, or -1 if it was left as it is.
        content = storage.read_bytes(file.url, body, end)
        buffers = [(at, length) for at, length in batch.structs(2, "<qq") if length]
        expanded = sum(max(struct.unpack_from("<q", content, at)[0], n) for at, n in buffers)
    rows = batch.number(0, "Q") if batch and kind == _RECORD_BATCH else None
    return Message(start, end, rows, expanded)
