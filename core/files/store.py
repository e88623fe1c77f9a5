"""A store behind fsspec, one request at a time. Subclasses mend what their client gets wrong."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

Entry = dict[str, Any]

_STAMPS = ("ETag", "etag", "mtime", "last_modified", "created", "blob_id")


@dataclass(frozen=True)
class FileInfo:
    """A file as it was listed. `version` changes whenever its content may have."""

    url: str
    size: int
    version: str


class Listing(NamedTuple):
    """What a folder holds. `unsized` are files of which the store gave only the name."""

    files: list[FileInfo]
    folders: list[str]
    unsized: list[str]


class Store:
    """A method raises `FileNotFoundError` only if the store has said that there is none."""

    # Whether one listing of a folder costs less than asking for some dozens of its files.
    lists_cheaply = True
    removes_at_once = 1

    def __init__(self, filesystem: Any) -> None:
        self.fs = filesystem

    def stat(self, url: str) -> FileInfo | None:
        """None for a folder."""
        return self._file(url, self.fs.info(url))

    def listing(self, folder: str, deep: bool, prefix: str = "") -> Listing:
        """Hints that a store may pass over: with `deep`, all files below are wanted, rather than
        the folders; and only names that start with `prefix` are."""
        # fsspec's own `find` passes over a folder that it fails to list.
        return self._listing(folder, self.fs.ls(folder, detail=True))

    def read(self, url: str, start: int, end: int | None) -> bytes:
        content = self._read(url, start, end)
        if (start, end) == (0, None) or len(content) == (end or 0) - start:
            return content
        size = file.size if (file := self.stat(url)) else 0
        if len(content) == len(range(size)[start:end]):
            return content
        if len(content) == size:  # The store ignored the range.
            return content[start:end]
        raise OSError(
            f"{len(content):,} bytes came for the range from {start:,} to {end or size:,}"
        )

    def upload(self, path: str, url: str, partial: str, part_bytes: int) -> None:
        """Make a local file appear whole at `url`."""
        self.fs.makedirs(url.rsplit("/", 1)[0], exist_ok=True)
        self.fs.put_file(path, partial)
        self.fs.mv(partial, url)

    def create(self, url: str, content: bytes) -> None:
        """Raises `FileExistsError`, or `NotImplementedError` if it cannot write on a condition."""
        self.fs.makedirs(url.rsplit("/", 1)[0], exist_ok=True)
        self.fs.pipe_file(url, content, mode="create")

    def remove(self, urls: list[str]) -> None:
        (url,) = urls
        self.fs.rm_file(url)

    def _read(self, url: str, start: int, end: int | None) -> bytes:
        span = {} if (start, end) == (0, None) else {"start": start, "end": end}
        return bytes(self.fs.cat_file(url, **span))

    def _listing(self, folder: str, entries: list[Entry]) -> Listing:
        """Listed names lack the protocol, and often the host or account: only their ends count."""
        found = Listing([], [], [])
        names = [entry["name"].lstrip("/") for entry in entries]
        root = self.fs._strip_protocol(folder).strip("/")
        if not all(name.startswith(root) for name in names):
            root = self.fs.info(folder)["name"].strip("/")
        for name, entry in zip(names, entries, strict=True):
            if not (below := name.removeprefix(root and f"{root}/").strip("/")) or name == root:
                continue
            url = f"{folder.removesuffix('/')}/{below}"
            if entry["type"] == "directory":
                found.folders.append(url)
            elif file := self._file(url, entry):
                found.files.append(file)
        return found

    def _file(self, url: str, entry: Entry) -> FileInfo | None:
        if entry["type"] != "file" or entry["name"].endswith("/"):
            return None
        stamp = next(filter(None, map(entry.get, _STAMPS)), "")
        # A listing and a single file may differ in form: a number or a date, bare or quoted.
        version = stamp.timestamp() if isinstance(stamp, datetime) else stamp
        return FileInfo(url, entry["size"], str(version).strip('"'))


class ObjectStore(Store):
    """Lists a whole tree at once, and shows an object only once its upload is complete."""

    def listing(self, folder: str, deep: bool, prefix: str = "") -> Listing:
        if not deep:
            return super().listing(folder, deep)
        return self._listing(folder, list(self.fs.find(folder, detail=True).values()))

    def upload(self, path: str, url: str, partial: str, part_bytes: int) -> None:
        self.fs.put_file(path, url)


class HubStore(Store):
    """Hugging Face's client keeps its listings for ever, which is right only for a fixed commit."""

    def stat(self, url: str) -> FileInfo | None:
        fresh = {} if _names_commit(url) else {"refresh": True, "expand_info": True}
        return self._file(url, self.fs.info(url, **fresh))

    def listing(self, folder: str, deep: bool, prefix: str = "") -> Listing:
        entries = self.fs.ls(folder, detail=True, refresh=not _names_commit(folder))
        return self._listing(folder, entries)


def _names_commit(url: str) -> bool:
    return re.search("@[0-9a-f]{40}(/|$)", url) is not None
