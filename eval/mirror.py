"""A dataset on a web server, read from a copy in the cache that is fetched once and checked."""

from dataclasses import asdict

from equipoise.core.digest import digest_of
from equipoise.core.errors import JobError
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.core.progress import log


class Files:
    """A dataset's files, by their names in it, where they are."""

    def __init__(self, url: str) -> None:
        self.url = url

    def find(self, name: str) -> FileInfo | None:
        return storage.stat(f"{self.url}/{name}")

    def readable(self, file: FileInfo) -> FileInfo:
        return file


class Mirror(Files):
    """A copy is named for the size and version of its file, so a stale one is never read."""

    def __init__(self, url: str, downloads: str) -> None:
        super().__init__(url)
        self._folder = f"{downloads}/wds-{digest_of(url)[:16]}"
        self._is_offline = False

    def find(self, name: str) -> FileInfo | None:
        """As the server has it now, or last had it if it cannot be reached."""
        record = f"{self._folder}/{name}.json"
        known = storage.read_json(record)
        if known is None or not self._is_offline:
            try:
                file = super().find(name)
            except JobError as error:
                if known is None:
                    raise
                log.warning("%s. Going on with the copy in %s.", error, self._folder)
                self._is_offline = True
            else:
                if (now := asdict(file) if file else {}) != known:
                    if known:
                        storage.remove(self._copy_of(FileInfo(**known)))
                    storage.write_json(record, known := now)
        return FileInfo(**known) if known else None

    def readable(self, file: FileInfo) -> FileInfo:
        path = self._copy_of(file)
        while (copy := storage.stat(path)) is None or copy.size != file.size:
            with storage.atomic_writer(path) as out:
                out.writelines(storage.read_chunks(file.url, 0, file.size))
                if storage.stat(file.url) != file:
                    raise JobError(f"{file.url} changed while it was fetched. Run `eval` again.")
        return copy

    def _copy_of(self, file: FileInfo) -> str:
        stem, _, suffix = file.url.removeprefix(self.url).rpartition(".")
        return f"{self._folder}{stem}-{digest_of(asdict(file))[:8]}.{suffix}"
