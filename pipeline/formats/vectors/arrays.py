"""Rows of a matrix in a `.npy` file or an `.npz` member, read in batches and never unpickled."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.sources.errors import noticing_change
from equipoise.pipeline.formats.sources.ranges import RangeReader

BATCH_ROWS = 4096
_BUFFER_BYTES = 1 << 20
# A zip member's local header, up to the lengths of its name and of its extra field.
_LOCAL_HEADER = struct.Struct("<26x2H")


@dataclass(frozen=True)
class Matrix:
    """A two-dimensional array in an `.npy` file, or in a member of an `.npz`."""

    file: FileInfo
    member: str | None
    shape: tuple[int, int]
    dtype: str
    is_by_column: bool
    # Where the numbers start: in the file if they lie there plainly, else in the member.
    start: int
    is_plain: bool

    @classmethod
    def open(cls, file: FileInfo, member: str | None = None) -> "Matrix":
        """Read and check the array's header."""
        name = f"{file.url}, array {quote(member)}" if member else file.url
        with _naming_damage(name), _content(file, member) as stream:
            shape, is_by_column, dtype = read_header(stream)
            start = stream.tell()
            base, size = _place(file, member) if member else (0, file.size)
        if dtype.hasobject:
            raise InputError(f"{name}: it holds pickled objects, which are never loaded.")
        if len(shape) > 2 and math.prod(shape[1:]) == max(shape[1:]):
            shape = shape[0], max(shape[1:])  # Each row is a batch of one vector.
        if len(shape) != 2 or dtype.kind not in "fiu" or not 0 < shape[1] <= limits.VECTOR_WIDTH:
            raise InputError(
                f"{name}: it has shape {shape} and type {dtype}. Vectors are a row of up to "
                f"{limits.VECTOR_WIDTH:,} numbers for each row of the table."
            )
        if size < start + shape[0] * shape[1] * dtype.itemsize:
            raise InputError(f"{name}: it is cut short. Download it again.")
        if is_by_column and size > limits.EXPANDED_COLUMN_BYTES:
            raise InputError(
                f"{name}: it is stored by column, and too large to turn. Save it by row."
            )
        rows, width = shape
        return cls(
            file,
            member,
            (rows, width),
            dtype.str,
            is_by_column,
            start + (base or 0),
            base is not None,
        )

    def batches(self, first: int, rows: Array) -> Iterator[Array]:
        """Rows `first + rows`, which are in order, a few thousand at a time."""
        with noticing_change(self.file), _naming_damage(self.file.url):
            if self.is_by_column:
                with _content(self.file, self.member) as stream:
                    whole = np.lib.format.read_array(stream, allow_pickle=False).reshape(self.shape)
                yield from (whole[first + run] for run in _runs(rows))
            elif self.is_plain:
                for run in _runs(rows):
                    yield self._taken(
                        storage.read_bytes(self.file.url, *self._span(first + run)), run
                    )
            else:
                with _content(self.file, self.member) as stream:
                    for run in _runs(rows):
                        start, end = self._span(first + run)
                        stream.seek(start)
                        yield self._taken(stream.read(end - start), run)

    def _span(self, rows: Array) -> tuple[int, int]:
        size = self.shape[1] * np.dtype(self.dtype).itemsize
        return self.start + int(rows[0]) * size, self.start + (int(rows[-1]) + 1) * size

    def _taken(self, content: bytes, rows: Array) -> Array:
        return np.asarray(
            np.frombuffer(content, self.dtype).reshape(-1, self.shape[1])[rows - rows[0]]
        )


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[np.generic]]:
    """Read an `.npy` header: the shape, whether the array is stored by column, and the type."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def member_names(file: FileInfo) -> list[str]:
    """List the arrays in an `.npz` file."""
    with _naming_damage(file.url), zipfile.ZipFile(_seekable(file)) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def _runs(rows: Array) -> list[Array]:
    return np.split(rows, np.flatnonzero(np.diff(rows // BATCH_ROWS)) + 1) if len(rows) else []


def _seekable(file: FileInfo) -> IO[bytes]:
    return io.BufferedReader(RangeReader(file), _BUFFER_BYTES)


@contextmanager
def _content(file: FileInfo, member: str | None) -> Iterator[IO[bytes]]:
    if member is None:
        yield _seekable(file)
        return
    with zipfile.ZipFile(_seekable(file)) as archive, archive.open(f"{member}.npy") as stream:
        yield stream


def _place(file: FileInfo, member: str) -> tuple[int | None, int]:
    """A member's offset, unless it is compressed, and its size. `zipfile` seeks only by reading."""
    with zipfile.ZipFile(_seekable(file)) as archive:
        info = archive.getinfo(f"{member}.npy")
    if info.compress_type != zipfile.ZIP_STORED:
        return None, info.file_size
    end = info.header_offset + _LOCAL_HEADER.size
    lengths = _LOCAL_HEADER.unpack(storage.read_bytes(file.url, info.header_offset, end))
    return end + sum(lengths), info.file_size


@contextmanager
def _naming_damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{name}: not readable as NumPy's arrays ({error}).") from error
