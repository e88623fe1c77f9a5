"""A file's content, whatever it is called: what kind it is, and plain local bytes to read."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from equipoise.core.errors import DamagedFileError
from equipoise.core.files import remote, storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.piece import damaged

HEAD_BYTES = 64 << 10
_GZIP = b"\x1f\x8b"
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ\x00": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"ARROW1": "an Arrow file",
    b"\x80\x04\x95": "a pickle, which is never loaded",
    b"\x80\x05\x95": "a pickle, which is never loaded",
    b"version https://git-lfs": "a Git LFS pointer, not the file itself",
}


class RangeReader(io.RawIOBase):
    """A seekable file over `storage.read_bytes`, so that every request is retried."""

    def __init__(self, file: FileInfo) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        end = min(self._position + len(buffer), self._file.size)
        content = storage.read_bytes(self._file.url, self._position, end)
        memoryview(buffer).cast("B")[: len(content)] = content
        self._position += len(content)
        return len(content)


def is_gzip(file: FileInfo) -> bool:
    return storage.read_bytes(file.url, 0, min(2, file.size)) == _GZIP


def head(file: FileInfo) -> bytes:
    """The first bytes of the content, decompressed."""
    start = storage.read_bytes(file.url, 0, min(HEAD_BYTES, file.size))
    if not start.startswith(_GZIP):
        return start
    try:
        return zlib.decompressobj(wbits=31).decompress(start, HEAD_BYTES)
    except zlib.error as error:
        raise damaged(file.url, f"broken gzip data ({error})") from error


def refuse_unsupported(url: str, start: bytes) -> None:
    for magic, description in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise damaged(url, f"this is {description}. Convert it to tar, Parquet or text")


def decompressed_chunks(file: FileInfo) -> Iterator[bytes]:
    """The content in order. Broken gzip data raises after all that could be recovered."""
    if not is_gzip(file):
        yield from storage.read_chunks(file.url, 0, file.size)
        return
    limit, total = max(limits.GZIP_FLOOR_BYTES, limits.GZIP_RATIO * file.size), 0
    compressed = io.BufferedReader(RangeReader(file), remote.TRANSFER_BYTES)
    try:
        with gzip.GzipFile(fileobj=compressed) as stream:
            while chunk := stream.read1(1 << 20):
                total += len(chunk)
                if total > limit:
                    raise damaged(
                        file.url,
                        f"decompresses to over {limits.GZIP_RATIO} times its size, the limit. "
                        "If it is sound, decompress it first",
                    )
                yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise damaged(file.url, f"broken or cut gzip data ({error})") from error


def spool(
    file: FileInfo, scratch: IO[bytes], start: int = 0, end: int | None = None
) -> DamagedFileError | None:
    """Append the content, or a range of a plain file. Returns the damage that cut it short."""
    chunks = decompressed_chunks(file) if end is None else storage.read_chunks(file.url, start, end)
    try:
        scratch.writelines(chunks)
    except DamagedFileError as error:
        return error
    finally:
        scratch.flush()
    return None


@contextmanager
def local_content(
    file: FileInfo, start: int = 0, end: int | None = None
) -> Iterator[tuple[int, DamagedFileError | None]]:
    """A descriptor on which the content has its own offsets, and any damage that cut it short."""
    if not storage.is_remote(file.url) and not is_gzip(file):
        with open(file.url, "rb") as opened:
            yield opened.fileno(), None
        return
    with storage.scratch_file() as scratch:
        scratch.seek(start)
        yield scratch.fileno(), spool(file, scratch, start, end)
