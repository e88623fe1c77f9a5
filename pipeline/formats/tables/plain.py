"""Gives a table as plain bytes, and a text table as UTF-8, that tasks can read by byte range."""

import codecs
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from equipoise.core.errors import DamagedFileError, unreadable
from equipoise.core.files import remote, storage, text
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.sources import content
from equipoise.pipeline.formats.tables.records import Syntax
from equipoise.pipeline.formats.tables.table import TablePiece


@dataclass(frozen=True)
class PlainText:
    """`copy` names the stored UTF-8 copy, where the file itself would not do."""

    descriptor: int
    copy: str | None

    def chunks(self, offset: int = 0, size: int = remote.TRANSFER_BYTES) -> Iterator[bytes]:
        while chunk := os.pread(self.descriptor, size, offset):
            offset += len(chunk)
            yield chunk


@contextmanager
def plain_text(file: FileInfo, options: ReadOptions, notes: Notes) -> Iterator[PlainText]:
    with content.local_content(file) as (descriptor, damage):
        if damage:
            raise damage
        source = PlainText(descriptor, None)
        try:
            encoding = text.detect_encoding(source.chunks, file.url, options.encoding)
        except DamagedFileError:
            if not options.skip_bad:
                raise
            encoding = "utf-8"  # Only the rows that are not will be lost.
        notes.warnings += text.guess_warning(file.url, encoding, options.encoding)
        has_mark = os.pread(descriptor, 3, 0) == codecs.BOM_UTF8
        if encoding == "utf-8" and not has_mark and not content.is_packed(file):
            yield source
            return
        is_checked_by_row = encoding == "utf-8" and options.skip_bad
        chunks = (
            source.chunks(3 * has_mark)
            if is_checked_by_row
            else text.utf8_chunks(source.chunks(), encoding, file.url)
        )
        with stored_copy(chunks, file, "utf8", options) as converted:
            yield converted


@contextmanager
def stored_copy(
    chunks: Iterable[bytes], file: FileInfo, kind: str, options: ReadOptions
) -> Iterator[PlainText]:
    """Keeps another form of the file's content where tasks can read it."""
    name = hashlib.sha256(file.url.encode(errors="replace")).hexdigest()[:16] + f".{kind}"
    with storage.scratch_file() as scratch:
        scratch.writelines(chunks)
        scratch.flush()
        converted = PlainText(scratch.fileno(), name)
        with storage.atomic_writer(f"{options.copies}/{name}") as stored:
            stored.writelines(converted.chunks())
        yield converted


def plain_file(file: FileInfo, options: ReadOptions) -> str | None:
    """The name of a decompressed copy, if the file needs one."""
    if not content.is_packed(file):
        return None
    with stored_copy(content.decompressed_chunks(file), file, "plain", options) as plain:
        return plain.copy


def stored_file(file: FileInfo, copy: str | None, options: ReadOptions) -> FileInfo:
    if copy is None:
        return file
    if stored := storage.stat(f"{options.copies}/{copy}"):
        return stored
    raise unreadable(f"{options.copies}/{copy}", FileNotFoundError(f"the copy of {file.url}"))


@dataclass(frozen=True, kw_only=True)
class TextPiece(TablePiece):
    """The bytes from `start` to `end` of the file, or of its plain copy if it has one."""

    start: int
    end: int
    first_line: int
    syntax: Syntax

    def text(self, options: ReadOptions) -> bytes:
        url = f"{options.copies}/{self.copy}" if self.copy else self.file.url
        return storage.read_exactly(url, self.start, self.end)
