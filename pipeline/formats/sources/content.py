"""A file's content, whatever it is called: what kind it is, and plain local bytes to read."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from equipoise.core.errors import DamagedFileError
from equipoise.core.files import remote, storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.sources import compression, zips
from equipoise.pipeline.formats.sources.errors import damaged, noticing_change
from equipoise.pipeline.formats.sources.ranges import RangeReader

HEAD_BYTES = 64 << 10
_FILES_IN_HAND, _BYTES_IN_HAND = 256, 64 << 20


def is_packed(file: FileInfo) -> bool:
    """Whether the content can be had only from its start: compressed, or inside a zip."""
    if zips.is_member(file):
        return True
    start = storage.read_bytes(file.url, 0, min(compression.MAGIC_BYTES, file.size))
    return compression.codec_of(start) is not None


def head(file: FileInfo) -> bytes:
    """The first bytes of the content, decompressed."""
    start = b""
    try:
        for chunk in decompressed_chunks(file, HEAD_BYTES):
            if len(start := start + chunk) >= HEAD_BYTES:
                break
    except DamagedFileError:
        if not start:
            raise
    return start[:HEAD_BYTES]


def decompressed_chunks(file: FileInfo, step: int = remote.TRANSFER_BYTES) -> Iterator[bytes]:
    """The content in order. Broken data raises after all that could be recovered."""
    with zips.opened(file) if zips.is_member(file) else RangeReader(file) as stored:
        source = io.BufferedReader(stored, step)  # type: ignore[type-var]
        codec, total = compression.codec_of(source.peek(compression.MAGIC_BYTES)), 0
        if codec is None:
            yield from iter(lambda: source.read(step), b"")
            return
        try:
            for chunk in compression.chunks(codec, source):
                total += len(chunk)
                compression.check_expansion(zips.stored_size(file), total)
                yield chunk
        except compression.CompressionError as error:
            raise damaged(file.url, error) from error


def read_files(files: Iterable[FileInfo]) -> Iterator[bytes]:
    """Many small files, each checked to be as it was listed. A store serves several at once."""
    batch: list[FileInfo] = []
    size = 0
    for file in files:
        batch.append(file)
        size += file.size
        if len(batch) == _FILES_IN_HAND or size >= _BYTES_IN_HAND:
            yield from _read_together(batch)
            batch, size = [], 0
    yield from _read_together(batch)


def _read_together(files: list[FileInfo]) -> Iterator[bytes]:
    distinct = {file.url: file for file in files}

    def read(url: str) -> bytes:
        if distinct[url].size <= 0:
            return b""
        with noticing_change(distinct[url]):
            return zips.read(distinct[url])

    contents = dict(zip(distinct, remote.concurrently(read, list(distinct)), strict=True))
    return (contents[file.url] for file in files)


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
    if not storage.is_remote(file.url) and not is_packed(file):
        with open(file.url, "rb") as opened:
            yield opened.fileno(), None
        return
    with storage.scratch_file() as scratch:
        scratch.seek(start)
        yield scratch.fileno(), spool(file, scratch, start, end)
