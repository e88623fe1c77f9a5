"""A zip archive as a folder: its files have URLs such as `photos.zip/dogs/1.jpg`.

`stat`, `stat_each` and `read` take these as well as any other file's.
"""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import IO, NamedTuple

from equipoise.core.errors import DamagedFileError, InputError, quote
from equipoise.core.files import remote, storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.sources import compression, foreign
from equipoise.pipeline.formats.sources.ranges import RangeReader

# A member's version: this, which `.zip` of its URL is the archive, and that one's size and version.
_MEMBER = "zip "
_ENDING = re.compile(r"(?i)\.zip(?=/)")
_ENCRYPTED, _UTF8_NAME = 1, 1 << 11
_LOCAL_BUFFER_BYTES, _REMOTE_BUFFER_BYTES = 16 << 10, 1 << 20


class _Directory(NamedTuple):
    archive: zipfile.ZipFile
    entries: dict[str, zipfile.ZipInfo]


def is_zip(url: str) -> bool:
    return url.lower().endswith(".zip")


def is_member(file: FileInfo) -> bool:
    return file.version.startswith(_MEMBER)


def holder(url: str) -> FileInfo | None:
    """The archive that the URL leads into, if it does."""
    return next(filter(None, map(storage.stat, _archive_urls(url))), None)


def outermost(file: FileInfo) -> str:
    """The URL that a file system knows: a member's is its archive's."""
    return _archive_of(file.url, file.version).url if is_member(file) else file.url


def members(archive: FileInfo) -> list[FileInfo]:
    entries = _directory(archive).entries
    return [_member(archive, url, entries[url]) for url in sorted(entries)]


def stat(url: str) -> FileInfo | None:
    return _find(archive, url) if (archive := holder(url)) else storage.stat(url)


def stat_each(urls: Sequence[str]) -> list[FileInfo | None]:
    """For names that come from data, which may be no paths at all.

    A store is asked for each, since a listing of their folder could be far longer.
    """
    folders = {url.rpartition("/")[0] for url in urls}
    archives = {folder: holder(f"{folder}/") for folder in folders if _ENDING.search(f"{folder}/")}

    def one(url: str) -> FileInfo | None:
        if archives and (archive := archives.get(url.rpartition("/")[0])):
            return _find(archive, url)
        try:
            return storage.stat(url)
        except InputError:
            raise
        except (OSError, ValueError):
            return None

    return remote.concurrently(one, urls)


def read(file: FileInfo) -> bytes:
    if not is_member(file):
        return storage.read_bytes(file.url)
    with opened(file) as member:
        return member.read()


@contextmanager
def opened(member: FileInfo) -> Iterator[IO[bytes]]:
    directory = _directory(_archive_of(member.url, member.version))
    with _naming_damage(member.url):
        # Some versions of `zipfile` seek from wherever another thread has left the archive.
        with directory.archive._lock:  # type: ignore[attr-defined]
            file = directory.archive.open(directory.entries[member.url])
        with file:
            yield file


def stored_size(file: FileInfo) -> int:
    if not is_member(file):
        return file.size
    return _directory(_archive_of(file.url, file.version)).entries[file.url].compress_size


def open_checked(url: str, source: IO[bytes], size: int) -> zipfile.ZipFile:
    """`zipfile` stops at a member's stated size, so the directory bounds what can come out."""
    with _naming_damage(url):
        archive = zipfile.ZipFile(source)
        compression.check_expansion(size, sum(each.file_size for each in archive.infolist()))
    for entry in archive.infolist():
        is_usual = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if entry.flag_bits & _ENCRYPTED or not is_usual:
            raise foreign.ForeignFormatError(
                f"{url} is a zip archive in which {quote(entry.filename)} is encrypted, or packed "
                "by another method than Deflate. Unpack it, and give the folder."
            )
    return archive


@lru_cache(maxsize=4)
def _directory(file: FileInfo) -> _Directory:
    buffer = _REMOTE_BUFFER_BYTES if storage.is_remote(file.url) else _LOCAL_BUFFER_BYTES
    source = io.BufferedReader(RangeReader(file), buffer)
    if not zipfile.is_zipfile(source):
        start = storage.read_bytes(file.url, 0, min(file.size, 4096))
        if not start.startswith(b"PK"):
            foreign.refuse(file.url, start)
    archive = open_checked(file.url, source, file.size)
    files = (entry for entry in archive.infolist() if not entry.filename.endswith(("/", "\\")))
    return _Directory(archive, {f"{file.url}/{_name(entry)}": entry for entry in files})


def _name(entry: zipfile.ZipInfo) -> str:
    name = entry.filename
    if not (name.isascii() or entry.flag_bits & _UTF8_NAME):
        # macOS and Info-ZIP write UTF-8 without saying so.
        with suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return re.sub(r"^(\.?/)+", "", name.replace("\\", "/"))


def _archive_urls(url: str) -> list[str]:
    return [url[: ending.end()] for ending in _ENDING.finditer(url)]


def _archive_of(url: str, version: str) -> FileInfo:
    place, size, stamp = version.removeprefix(_MEMBER).split(" ", 2)
    return FileInfo(_archive_urls(url)[int(place)], int(size), stamp)


def _member(archive: FileInfo, url: str, entry: zipfile.ZipInfo) -> FileInfo:
    folders_called_zip = len(_archive_urls(archive.url))
    version = f"{_MEMBER}{folders_called_zip} {archive.size} {archive.version}"
    return FileInfo(url, entry.file_size, version)


def _find(archive: FileInfo, url: str) -> FileInfo | None:
    entry = _directory(archive).entries.get(url)
    return _member(archive, url, entry) if entry else None


@contextmanager
def _naming_damage(url: str) -> Iterator[None]:
    try:
        yield
    except compression.CompressionError as error:
        raise DamagedFileError(f"{url}: {error}.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError) as error:
        raise DamagedFileError(f"{url}: broken or cut zip data ({error}).") from error
