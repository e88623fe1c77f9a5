"""The image files that a table names: finding them, and the folder where their paths start."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from equipoise.core.errors import DamagedFileError, InputError
from equipoise.core.files import remote, storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.fields import cells
from equipoise.pipeline.formats.sources import zips
from equipoise.pipeline.formats.sources.names import (
    CAPTION_FOLDER,
    IMAGE_FOLDER,
    base_name,
    folder_of,
)

_ADDED_EXTENSIONS = (".jpg", ".png", ".jpeg", ".webp", ".JPG", ".JPEG", ".PNG")
_PATHS_TRIED_NEARBY = 16
_FOLDERS_TRIED = 32


def image_url(root: str, path: str) -> str:
    # Tables saved on Windows have backslashes.
    path = cells.without_number(path).replace("\\", "/").removeprefix("file://")
    is_absolute = storage.is_remote(path) or path.startswith("/")
    return path if is_absolute else f"{root}/{path.removeprefix('./')}"


def look_up(root: str, paths: Sequence[str], *, bare: bool) -> "Lookup":
    """`bare` paths may lack their extension."""
    urls = {path: url for path in paths if _is_allowed(url := image_url(root, path), root)}
    lookup, pending = Lookup({}, {}), urls
    for extension in ("", *_ADDED_EXTENSIONS) if bare else ("",):
        tried = list({url + extension: None for url in pending.values()})
        lookup.tried.update(zip(tried, zips.stat_each(tried), strict=True))
        for path, url in pending.items():
            if file := lookup.tried[url + extension]:
                lookup.found[path] = file
        pending = {path: url for path, url in pending.items() if path not in lookup.found}
    return lookup


@dataclass(frozen=True)
class Lookup:
    """The file of each path that has one, and the answer for every URL that was asked for."""

    found: dict[str, FileInfo]
    tried: dict[str, FileInfo | None]


def _is_allowed(url: str, root: str) -> bool:
    """A table's cell is data, so it may not open a kind of connection that the user did not."""
    scheme = url.partition("://")[0] if storage.is_remote(url) else ""
    is_usual = scheme in ("", "s3", "gs", root.partition("://")[0])
    return is_usual and not cells.is_web_link(url) and "::" not in url


@dataclass(frozen=True)
class RootSearch:
    """Some `paths` of the `table`, and what the user said of where they start."""

    table: str
    paths: list[str]
    bare: bool
    image_root: str | None
    working_folder: str

    @property
    def home(self) -> str:
        return self.image_root or folder_of(self.table)

    def roots(self) -> list[str]:
        """Beside the table; else the job's working folder, which is where open_clip looks; else
        the likeliest folders nearby. Several mean that the search cannot tell."""
        usual = [self.home] if self.image_root else [self.home, self.working_folder]
        for root in filter(None, usual):
            if self._holds(root, self.paths[:1]) or self._holds(root, self.paths[1:]):
                return [root]
        some = self.paths[:: -(-len(self.paths) // _PATHS_TRIED_NEARBY) or 1]
        relative = [path for path in some if image_url("?", path).startswith("?")]
        nearby = dict.fromkeys(self._nearby() if relative else ())
        fitting = [root for root in nearby if self._holds(root, relative)]
        best = min(map(self._unlikelihood, fitting), default=0)
        return [root for root in fitting if self._unlikelihood(root) == best]

    def _holds(self, root: str, paths: list[str]) -> bool:
        return bool(look_up(root, paths, bare=self.bare).found)

    def _unlikelihood(self, folder: str) -> tuple[bool, bool, bool]:
        """`val2017` is likely for `captions_val2017.json`, and `images` for any table."""
        name = base_name(folder).lower().removesuffix(".zip")
        is_named = re.search(rf"(^|[\W_]){re.escape(name)}[\W_]", base_name(self.table).lower())
        return not is_named, not IMAGE_FOLDER.search(name), ".zip" in folder.lower()

    def _nearby(self) -> Iterator[str]:
        def is_likely(folder: str) -> bool:
            return not all(self._unlikelihood(folder)[:2])

        def below(folder: str) -> list[str]:
            return sorted(_subfolders(folder), key=self._unlikelihood)[:_FOLDERS_TRIED]

        folders = below(self.home)
        if not self.image_root and CAPTION_FOLDER.search(base_name(self.home).removesuffix(".zip")):
            # Also from `annotations.zip/annotations`.
            parent = folder_of(self.home)
            parent = folder_of(parent) if zips.is_zip(parent) else parent
            folders += [parent, *filter(is_likely, below(parent))]
        for folder in folders:
            yield folder
            yield from below(folder) if is_likely(folder) or zips.is_zip(folder) else ()


def _subfolders(folder: str) -> list[str]:
    """Zip archives among them."""
    names: list[str] = []
    with suppress(OSError, InputError, NotImplementedError):
        if archive := zips.holder(f"{folder}/"):
            inside = (file.url.removeprefix(f"{folder}/") for file in zips.members(archive))
            names = [name.partition("/")[0] for name in inside if "/" in name.lstrip("/")[1:]]
        elif storage.is_remote(folder):
            listing = remote.call(folder, lambda store: store.listing(folder, deep=False))
            archives = (file.url for file in listing.files if zips.is_zip(file.url))
            names = [*map(base_name, (*listing.folders, *archives))]
        else:
            with os.scandir(folder) as entries:
                names = [each.name for each in entries if each.is_dir() or zips.is_zip(each.name)]
    urls = [f"{folder}/{name}" for name in sorted(set(names)) if name and name[0] != "."]
    return list(filter(_opens, urls))


def _opens(folder: str) -> bool:
    try:
        return not (archive := zips.holder(f"{folder}/")) or bool(zips.members(archive))
    except DamagedFileError:
        return False
