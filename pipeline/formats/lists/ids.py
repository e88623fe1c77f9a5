"""Lists of ids: DataComp's `subset.npy`, any other array of ids, or lines of text."""

import io
from dataclasses import dataclass

import numpy as np
import polars as pl

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.lists.reader import BLANK, read_list
from equipoise.pipeline.formats.sources import compression
from equipoise.pipeline.formats.sources.errors import noticing_change
from equipoise.pipeline.formats.sources.ranges import RangeReader
from equipoise.pipeline.formats.tables.columns import KEY_NAMES
from equipoise.pipeline.formats.vectors.arrays import read_header

_NAMES = (*KEY_NAMES, "uids", "keys", "ids", "url", "path", "file", "filename", "file_name")
_TEXT_FILES = (".txt", ".csv", ".tsv", ".json", ".xlsx")


@dataclass(frozen=True)
class IdArray:
    """A one-dimensional array of ids in an `.npy` file, which is never unpickled."""

    file: FileInfo
    count: int
    # Of one id.
    dtype: np.dtype[np.generic]
    start: int

    @classmethod
    def open(cls, file: FileInfo) -> "IdArray":
        """Read and check the array's header."""
        stream = io.BufferedReader(RangeReader(file))
        try:
            shape, is_by_column, dtype = read_header(stream)
        except (ValueError, EOFError) as error:
            raise InputError(f"{file.url}: not readable as NumPy's array ({error}).") from error
        if dtype.hasobject:
            raise InputError(
                f"{file.url}: it holds pickled objects, which are never loaded. Save it with "
                "`np.save(path, array.astype(str))`, or as text."
            )
        if shape[1:] == (2,) and dtype == np.uint64 and not is_by_column:
            shape, dtype = shape[:1], np.dtype([("f0", dtype), ("f1", dtype)])
        if len(shape) != 1 or not (dtype.kind in "iuSU" or _is_uid(dtype)):
            raise InputError(
                f"{file.url}: it has shape {shape} and type {dtype}. A list of ids is one row of "
                "whole numbers, of texts, or of uids in DataComp's type `u8,u8`."
            )
        if file.size < stream.tell() + shape[0] * dtype.itemsize:
            raise InputError(f"{file.url}: it is cut short. Download it again.")
        return cls(file, shape[0], dtype, stream.tell())

    def read(self, rows: range) -> pl.Series:
        """Read these ids as text. A uid becomes its 32 hex digits."""
        ends = (self.start + row * self.dtype.itemsize for row in (rows.start, rows.stop))
        with noticing_change(self.file):
            ids = np.frombuffer(storage.read_exactly(self.file.url, *ends), self.dtype)
        if _is_uid(self.dtype):
            digits = ids.astype(">u8,>u8").tobytes().hex().encode()
            ids = np.frombuffer(digits, "S32")
        ids = ids.astype(ids.dtype.newbyteorder("="))
        return pl.Series(ids).cast(pl.String, strict=False).str.strip_chars(BLANK)


def _is_uid(dtype: np.dtype[np.generic]) -> bool:
    halves = [half for half, *_ in (dtype.fields or {}).values()]
    return [(each.kind, each.itemsize) for each in halves] == [("u", 8)] * 2


def read_id_lines(file: FileInfo, code_page: str | None, warnings: list[str]) -> pl.Series | None:
    """Read a text file with one id to a line, or return None if the file is rather a table."""
    name = compression.plain_name(file.url.lower()).rpartition("/")[2]
    is_table = name.endswith(_TEXT_FILES[1:])
    if not (is_table or name.endswith(".txt") or "." not in name):
        return None
    if is_table and file.size > limits.KEYWORD_FILE_BYTES:
        return None
    try:
        table = read_list(file.url, code_page, warnings, is_target=False, names=_NAMES)
    except InputError:
        if name.endswith(".json"):
            return None
        raise
    if len(table.columns) > 1:
        return None
    (column,) = table.columns.values()
    ids = pl.Series(column, dtype=pl.String).str.strip_chars(BLANK)
    ids = ids.filter(ids != "")
    return ids[1:] if len(ids) and ids[0].lower() in _NAMES else ids
