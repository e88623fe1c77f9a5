"""Files by URL: local paths directly, everything else through fsspec with retries.

Every write is atomic and durable, so a file that exists is whole.
"""

import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

from equipoise.core.errors import InputError, JobError
from equipoise.core.files import local, remote, search
from equipoise.core.files.store import FileInfo as FileInfo

PARTIAL_SUFFIX = ".partial"
_PARTIAL = re.compile(r"(.*/|)\.([^/]+)\.[0-9a-f]{32}" + re.escape(PARTIAL_SUFFIX))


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


def stat(url: str) -> FileInfo | None:
    """The file's size and version, or None where there is no regular file."""
    return search.stat(url) if is_remote(url) else local.stat(url)


def stat_each(urls: Sequence[str]) -> list[FileInfo | None]:
    """`stat` of many files: in a store, from one listing where that is allowed and pays."""
    return search.stat_each(urls) if all(map(is_remote, urls)) else list(map(stat, urls))


def exists(url: str) -> bool:
    return stat(url) is not None


def walk(folder: str) -> list[FileInfo]:
    """Every file below `folder`, by name. A link to nowhere is listed with size -1."""
    return _by_name(search.walk(folder.rstrip("/")) if is_remote(folder) else local.walk(folder))


def glob(pattern: str) -> list[FileInfo]:
    """The files that match, and those below the folders that match, by name."""
    return _by_name(set(search.glob(pattern) if is_remote(pattern) else local.glob(pattern)))


def _by_name(files: Iterable[FileInfo]) -> list[FileInfo]:
    return sorted(files, key=lambda file: file.url)


def read_bytes(url: str, start: int = 0, end: int | None = None) -> bytes:
    """Fewer bytes than were asked for mean that the file ends there."""
    if end is not None and end <= start:
        return b""
    if is_remote(url):
        return remote.call(url, lambda store: store.read(url, start, end))
    with open(url, "rb") as file:
        file.seek(start)
        return file.read(-1 if end is None else end - start)


def read_exactly(url: str, start: int, end: int) -> bytes:
    """A range that the file is known to have had."""
    with suppress(FileNotFoundError):
        if len(content := read_bytes(url, start, end)) == end - start:
            return content
    raise JobError(f"{url} was cut short or removed while in use. Run the same command again.")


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
        yield read_exactly(url, offset, min(offset + remote.TRANSFER_BYTES, end))


@contextmanager
def explaining_full_disk(place: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in local.DISK_FULL:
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
    if not is_remote(url):
        with explaining_full_disk(url), local.durable_writer(url, partial) as file:
            yield file
        return
    # A store's client takes the content type from the name of the local file.
    with (
        explaining_full_disk(tempfile.gettempdir()),
        tempfile.NamedTemporaryFile(suffix=os.path.splitext(url)[1]) as staged,
    ):
        yield staged
        staged.flush()
        try:
            remote.call(
                url, lambda store: store.upload(staged.name, url, partial, remote.TRANSFER_BYTES)
            )
        except FileNotFoundError as error:
            raise InputError(f"{url}: cannot be written ({error}).") from error


def write_bytes(url: str, content: bytes) -> None:
    with atomic_writer(url) as file:
        file.write(content)


def write_json(url: str, content: Any) -> None:
    write_bytes(url, (json.dumps(content, indent=1, allow_nan=False) + "\n").encode())


def remove(*urls: str) -> None:
    """Remove files of one disk or bucket; those already gone are no error."""
    if not urls or not is_remote(urls[0]):
        local.remove(urls)
        return
    size = remote.kind_of(urls[0]).removes_at_once
    batches = {urls[start]: list(urls[start : start + size]) for start in range(0, len(urls), size)}

    def remove_batch(first: str) -> None:
        with suppress(FileNotFoundError):
            remote.call(first, lambda store: store.remove(batches[first]))

    remote.concurrently(remove_batch, list(batches))


def remove_tree(folder: str) -> None:
    if is_remote(folder):
        remove(*(file.url for file in walk(folder)))
    elif os.path.isdir(folder):
        shutil.rmtree(folder)
