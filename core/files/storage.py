"""Files by URL: local paths directly, everything else through fsspec with retries.

Every write is atomic, so a file that exists is whole.
"""

import glob as local_glob
import json
import os
import re
import shutil
import stat as file_mode
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from operator import methodcaller
from typing import IO, Any

from equipoise.core.errors import InputError, JobError
from equipoise.core.files import remote

PARTIAL_SUFFIX = ".partial"
_PARTIAL = re.compile(r"(.*/|)\.([^/]+)\.[0-9a-f]{32}" + re.escape(PARTIAL_SUFFIX))


@dataclass(frozen=True)
class FileInfo:
    """A file as it was listed. `version` changes whenever its content may have."""

    url: str
    size: int
    version: str


def is_remote(url: str) -> bool:
    return "://" in url


def absolute(location: str | os.PathLike[str]) -> str:
    """The form that the rest of this module expects, and that means the same on every node."""
    url = os.fspath(location).removeprefix("file://")
    return url.rstrip("/") if is_remote(url) else os.path.abspath(os.path.expanduser(url))


def is_inside(url: str, folder: str) -> bool:
    """Whether `url` is `folder` or lies below it, following local links."""
    url, folder = (each if is_remote(each) else os.path.realpath(each) for each in (url, folder))
    return url == folder or url.startswith(folder.rstrip("/") + "/")


def _local_info(path: str) -> FileInfo | None:
    status = os.stat(path)
    if not file_mode.S_ISREG(status.st_mode):
        return None
    return FileInfo(path, status.st_size, str(status.st_mtime_ns))


def _remote_info(url: str, entry: dict[str, Any]) -> FileInfo | None:
    if entry["type"] != "file" or entry["name"].endswith("/"):
        return None
    stamps = (entry.get(name) for name in ("ETag", "etag", "mtime", "last_modified", "created"))
    stamp = next(filter(None, stamps), "")
    # One store may give the same time as a number in a listing and as a date for a single file.
    version = stamp.timestamp() if isinstance(stamp, datetime) else stamp
    return FileInfo(url, entry["size"], str(version))


def _remote_listing(url: str, entries: dict[str, dict[str, Any]]) -> list[FileInfo]:
    store = remote.filesystem(url)
    # Some protocols drop the host from the names that they list.
    prefix = url.removesuffix(store._strip_protocol(url).lstrip("/"))
    infos = (
        _remote_info(name if is_remote(name) else prefix + name.lstrip("/"), entry)
        for name, entry in entries.items()
    )
    return sorted(filter(None, infos), key=lambda info: info.url)


def stat(url: str) -> FileInfo | None:
    """The file's size and version, or None where there is no regular file."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if is_remote(url):
            return _remote_info(url, remote.call(url, lambda store: store.info(url)))
        return _local_info(url)
    return None


def exists(url: str) -> bool:
    return stat(url) is not None


def walk(folder: str) -> list[FileInfo]:
    """Every file below `folder`, by name. A link to nowhere is listed with size -1."""
    if is_remote(folder):
        with suppress(FileNotFoundError):
            found = remote.call(folder, lambda store: store.find(folder, detail=True))
            return _remote_listing(folder, found)
        return []
    if not os.path.isdir(folder):
        return []

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be listed ({error.strerror}).")

    infos, visited = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=refuse):
        folders.sort()
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        for path in (f"{parent}/{name}" for name in names):
            if info := stat(path):
                infos.append(info)
            elif os.path.islink(path):
                infos.append(FileInfo(path, -1, ""))
    return sorted(infos, key=lambda info: info.url)


def glob(pattern: str) -> list[FileInfo]:
    """The files that match, and those below the folders that match, by name."""
    if is_remote(pattern):
        entries = remote.call(pattern, lambda store: store.glob(pattern, detail=True))
        found = _remote_listing(pattern, entries)
        folders = {name: {**entry, "type": "file"} for name, entry in entries.items()
                   if entry["type"] == "directory"}  # fmt: skip
        found += [file for each in _remote_listing(pattern, folders) for file in walk(each.url)]
    else:
        paths = local_glob.glob(pattern, recursive=True)
        found = [file for path in paths for file in filter(None, [stat(path), *walk(path)])]
    return sorted(set(found), key=lambda info: info.url)


def read_bytes(url: str, start: int = 0, end: int | None = None) -> bytes:
    if end is not None and end <= start:
        return b""
    if is_remote(url):
        span = {} if (start, end) == (0, None) else {"start": start, "end": end}
        return remote.call(url, lambda store: bytes(store.cat_file(url, **span)))
    with open(url, "rb") as file:
        file.seek(start)
        return file.read(-1 if end is None else end - start)


def read_json(url: str) -> Any:
    """The file's content, or None where there is no such file."""
    try:
        return json.loads(read_bytes(url))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{url}: not valid JSON ({error}).") from error


def read_chunks(url: str, start: int, end: int) -> Iterator[bytes]:
    """A byte range as a few large reads, each retried on its own."""
    for offset in range(start, end, remote.TRANSFER_BYTES):
        yield read_bytes(url, offset, min(offset + remote.TRANSFER_BYTES, end))


@contextmanager
def explaining_full_disk(place: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in remote.DISK_FULL:
            raise
        raise JobError(
            f"{place}: the disk is full ({os.strerror(error.errno)}). "
            "Free some space and run the same command again; finished work is kept."
        ) from error


@contextmanager
def scratch_file() -> Iterator[IO[bytes]]:
    """A nameless local file, which not even a killed process leaves behind."""
    with explaining_full_disk(tempfile.gettempdir()), tempfile.TemporaryFile() as file:
        yield file


def partial_of(url: str) -> str:
    """A new hidden name beside `url`, for its content while that is incomplete."""
    folder, name = url.rsplit("/", 1)
    return f"{folder}/.{name}.{uuid.uuid4().hex}{PARTIAL_SUFFIX}"


def meant_for(name: str) -> str | None:
    """The file that a name from `partial_of` was to become; None for any other name."""
    found = _PARTIAL.fullmatch(name)
    return found[1] + found[2] if found else None


@contextmanager
def atomic_writer(url: str) -> Iterator[IO[bytes]]:
    """A seekable local file whose content appears at `url`, whole, when the block succeeds."""
    partial = partial_of(url)
    if is_remote(url):
        with explaining_full_disk(tempfile.gettempdir()), tempfile.NamedTemporaryFile() as staged:
            yield staged
            staged.flush()
            try:
                remote.call(url, lambda store: remote.upload(store, staged.name, url, partial))
            except FileNotFoundError as error:
                raise InputError(f"{url}: cannot be written ({error}).") from error
        return
    try:
        with explaining_full_disk(url):
            os.makedirs(url.rsplit("/", 1)[0], exist_ok=True)
            with open(partial, "wb") as file:
                yield file
            os.replace(partial, url)
    finally:
        with suppress(OSError):
            os.remove(partial)


def write_bytes(url: str, content: bytes) -> None:
    with atomic_writer(url) as file:
        file.write(content)


def write_json(url: str, content: Any) -> None:
    write_bytes(url, (json.dumps(content, indent=1, allow_nan=False) + "\n").encode())


def remove(*urls: str) -> None:
    """Remove files of one file system; those already gone are no error."""
    # Object stores remove many in one request, but would take `[1]` in a name for a pattern.
    in_bulk = all(
        url.split("://")[0] in remote.OBJECT_STORES and not local_glob.has_magic(url)
        for url in urls
    )
    if urls and in_bulk:
        with suppress(FileNotFoundError):
            remote.call(urls[0], lambda store: store.rm(list(urls)))
        return
    for url in urls:
        with suppress(FileNotFoundError):
            if is_remote(url):
                remote.call(url, methodcaller("rm_file", url))
            else:
                os.remove(url)


def remove_tree(folder: str) -> None:
    if is_remote(folder):
        remove(*(file.url for file in walk(folder)))
    elif os.path.isdir(folder):
        shutil.rmtree(folder)
