"""One file of many sections, so that a shuffle costs a file per task, not one per pair of tasks.

The file opens with the n + 1 offsets of its sections, as little-endian 64-bit numbers.
"""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from equipoise.core.files import storage

Buffers = Iterable[bytes | memoryview]


def write_sections(url: str, count: int, sections: Iterable[Buffers]) -> None:
    with storage.atomic_writer(url) as file:
        offsets = [file.seek(8 * (count + 1))]
        for section in sections:
            file.writelines(section)
            offsets.append(file.tell())
        if len(offsets) != count + 1:
            raise ValueError(f"{url}: {len(offsets) - 1} sections where {count} were announced")
        file.seek(0)
        file.write(np.array(offsets, "<i8").tobytes())


def section_bounds(url: str, first: int, count: int = 1) -> list[int]:
    raw = storage.read_exactly(url, 8 * first, 8 * (first + count + 1))
    return list(np.frombuffer(raw, "<i8").tolist())


def read_section(url: str, number: int) -> bytes:
    return storage.read_exactly(url, *section_bounds(url, number))


def table_section(table: pa.Table) -> Buffers:
    """An empty table takes no bytes, and so no request to read."""
    if not len(table):
        return []
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return [memoryview(sink.getvalue())]


def section_table(raw: bytes) -> pa.Table | None:
    return pa.ipc.open_stream(raw).read_all() if raw else None
