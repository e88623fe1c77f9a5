"""Finding files in a store. A failed listing is retried or is an error, never a shorter list."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from glob import has_magic

from equipoise.core.errors import AccessError
from equipoise.core.files import remote
from equipoise.core.files.store import FileInfo, Listing

_STATS_BEFORE_LISTING = 16


def stat(url: str) -> FileInfo | None:
    with suppress(FileNotFoundError, NotADirectoryError):
        return remote.call(url, lambda store: store.stat(url))
    return None


def stat_each(urls: Sequence[str]) -> list[FileInfo | None]:
    listed: dict[str, FileInfo] = {}
    folder, _, prefix = os.path.commonprefix(list(urls)).rpartition("/")  # noqa: RUF071
    is_worth_listing = len(urls) > _STATS_BEFORE_LISTING and folder.count("/") > 1
    if is_worth_listing and remote.kind_of(folder).lists_cheaply:
        with suppress(AccessError):
            listed = {file.url: file for file in _listing(folder, True, prefix).files}
    others = [url for url in urls if url not in listed]
    found = dict(zip(others, remote.concurrently(stat, others), strict=True)) | listed
    return [found[url] for url in urls]


def walk(*folders: str) -> Iterator[FileInfo]:
    while folders:
        found = _listings(folders, deep=True)
        yield from _files(found)
        folders = tuple(found.folders)


def glob(pattern: str) -> Iterator[FileInfo]:
    """A step at a time, so that only the folders which can hold a match are listed."""
    protocol, _, path = pattern.partition("://")
    steps, folders = path.split("/"), [f"{protocol}:/"]
    for at, step in enumerate(steps):
        if "**" in step:
            yield from _at_any_depth(folders, "/".join(steps[at:]))
            return
        if has_magic(step):
            found = _listings(folders, deep=False, step=step)
        else:
            named = [f"{folder}/{step}" for folder in folders]
            found = Listing([], named, named)
        folders = found.folders
    yield from _files(found)
    yield from walk(*folders)


def _at_any_depth(folders: Sequence[str], pattern: str) -> Iterator[FileInfo]:
    from fsspec.utils import glob_translate

    matches = re.compile(glob_translate(pattern)).match
    for folder in folders:
        for file in walk(folder):
            steps = file.url[len(folder) + 1 :].split("/")
            if any(matches("/".join(steps[: depth + 1])) for depth in range(len(steps))):
                yield file


def _listings(folders: Sequence[str], deep: bool, step: str = "*") -> Listing:
    """What these folders hold whose name matches `step`."""

    def matches(url: str) -> bool:
        return step == "*" or fnmatchcase(url.rpartition("/")[2], step)

    found, prefix = Listing([], [], []), re.split(r"[*?\[]", step)[0]
    for each in remote.concurrently(lambda folder: _listing(folder, deep, prefix), folders):
        found.files.extend(file for file in each.files if matches(file.url))
        found.folders.extend(filter(matches, each.folders))
        found.unsized.extend(filter(matches, each.unsized))
    return found


def _listing(folder: str, deep: bool, prefix: str) -> Listing:
    folder += "/" * folder.endswith(":/")
    try:
        return remote.call(folder, lambda store: store.listing(folder, deep, prefix))
    except (FileNotFoundError, NotADirectoryError):
        return Listing([], [], [])
    except AccessError as error:
        raise AccessError(
            f"{error} It had to be listed, as an output, a folder or a pattern must be; "
            "input can do without if each file is named, as in {000..099}.tar."
        ) from error


def _files(found: Listing) -> Iterator[FileInfo]:
    yield from found.files
    yield from filter(None, remote.concurrently(stat, found.unsized))
