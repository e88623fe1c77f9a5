"""Files on a local or mounted disk. What is written or removed stays so if the machine fails."""

import errno
import glob as patterns
import io
import os
import stat as file_mode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

from equipoise.core.errors import InputError
from equipoise.core.files.store import FileInfo

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_EAGER_BYTES = 8 << 20


def stat(path: str) -> FileInfo | None:
    with suppress(FileNotFoundError, NotADirectoryError):
        status = os.stat(path)
        if file_mode.S_ISREG(status.st_mode):
            return FileInfo(path, status.st_size, str(status.st_mtime_ns))
    return None


def walk(folder: str) -> Iterator[FileInfo]:
    if not os.path.isdir(folder):
        return

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be listed ({error.strerror}).")

    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=refuse):
        folders.sort()
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        for path in (f"{parent}/{name}" for name in names):
            if info := stat(path):
                yield info
            elif os.path.islink(path):
                yield FileInfo(path, -1, "")


def glob(pattern: str) -> Iterator[FileInfo]:
    for path in patterns.glob(pattern, recursive=True):
        yield from filter(None, [stat(path), *walk(path.rstrip("/") or "/")])


class _EagerFile(io.FileIO):
    """Keeps the disk busy while it is written, so that little is left for the final flush."""

    _sent = _written = 0

    def write(self, content: Any) -> int:
        count = super().write(memoryview(content).cast("B")[:_EAGER_BYTES])
        self._written += count
        if self._written - self._sent >= _EAGER_BYTES and hasattr(os, "posix_fadvise"):
            # Linux starts to write these pages, and cannot drop them from its cache meanwhile.
            with suppress(OSError):
                size = self._written - self._sent
                os.posix_fadvise(self.fileno(), self._sent, size, os.POSIX_FADV_DONTNEED)
            self._sent = self._written
        return count


@contextmanager
def durable_writer(path: str, partial: str) -> Iterator[IO[bytes]]:
    """A disk may store a new name before the content, so the content is flushed first."""
    folder = os.path.dirname(path)
    try:
        _make_folder(folder)
        with io.BufferedWriter(_EagerFile(partial, "wb")) as file:
            yield file
            file.flush()
            _flush(file.fileno())
        os.replace(partial, path)
        _flush_folder(folder)
    finally:
        with suppress(OSError):
            os.remove(partial)


def remove(paths: Sequence[str]) -> None:
    changed = set()
    for path in paths:
        with suppress(FileNotFoundError):
            os.remove(path)
            changed.add(os.path.dirname(path))
    for folder in changed:
        _flush_folder(folder)


def _make_folder(folder: str) -> None:
    if folder and not os.path.isdir(folder):
        _make_folder(parent := os.path.dirname(folder))
        os.makedirs(folder, exist_ok=True)
        _flush_folder(parent)


def _flush_folder(folder: str) -> None:
    # A folder that may be written need not be readable.
    with suppress(PermissionError):
        descriptor = os.open(folder or ".", os.O_RDONLY)
        try:
            _flush(descriptor)
        finally:
            os.close(descriptor)


def _flush(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # Some mounts cannot.
            raise
