"""Byte ranges of files. Compiled code reads those of local ones by the system call itself.

Unlike a memory map, this neither grows the process nor kills it when a file shrinks.
"""

import io
import os
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, binary_array, inner, kernel, offsets_of, readonly
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.core.intrinsics import pread


class RangeReader(io.RawIOBase):
    """A seekable file over `storage.read_bytes`, so that every request is retried."""

    def __init__(self, file: FileInfo) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._file.size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        end = min(self._position + len(buffer), self._file.size)
        content = storage.read_bytes(self._file.url, self._position, end)
        memoryview(buffer).cast("B")[: len(content)] = content
        self._position += len(content)
        return len(content)


@inner
def read_into(descriptor: int, target: Array, offset: int) -> bool:
    """Fill `target` from `offset` on. False if the file ends first or cannot be read."""
    done = 0
    while done < len(target):
        address = target.ctypes.data + np.uintp(done)
        count = pread(descriptor, address, len(target) - done, offset + done)
        if count <= 0:
            return False
        done += count
    return True


@kernel
def _gather(descriptor: int, offsets: Array, bounds: Array, out: Array) -> bool:
    out = borrowed(out)
    for item in range(len(offsets)):
        if not read_into(descriptor, out[bounds[item] : bounds[item + 1]], offsets[item]):
            return False
    return True


def read_ranges(descriptor: int, offsets: Array, sizes: Array) -> pa.Array:
    """The ranges, as Arrow binary values. Raises EOFError if the file no longer has them."""
    bounds = offsets_of(sizes)
    out = np.empty(bounds[-1], np.uint8)
    if not _gather(descriptor, readonly(offsets), bounds, out):
        raise EOFError
    return binary_array(out, bounds)


def runs_within(sizes: Array, budget: int) -> list[slice]:
    """Consecutive runs of items that hold about `budget` bytes each."""
    batch = offsets_of(sizes)[:-1] // budget
    starts = np.flatnonzero(np.diff(batch, prepend=-1)).tolist()
    return [slice(*run) for run in zip(starts, [*starts[1:], len(sizes)], strict=False)]
