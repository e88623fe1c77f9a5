"""The files that make up a pool."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.discovery.folders import Folders


@dataclass
class Pool:
    """Tars and tables, and the loose files of each folder that holds images with captions."""

    files: list[FileInfo] = field(default_factory=list)
    folders: Folders = field(default_factory=dict)
    # The folder that the user named, above all of `folders`. Their samples' keys start here.
    root: str = ""
    # Files that were taken for want of better ones, and may turn out to hold no captions.
    guessed: set[str] = field(default_factory=set)
    # Images that have no caption file, and so are read only if a table names them.
    other_images: int = 0

    @cached_property
    def sources(self) -> list[FileInfo]:
        """One entry per file or folder, by name. A folder's version covers all its files."""
        entries = list(self.files)
        for url, files in self.folders.items():
            version = hashlib.sha256(ascii(files).encode()).hexdigest()[:16]
            entries.append(FileInfo(url, sum(max(file.size, 0) for file in files), version))
        return sorted(entries, key=lambda entry: entry.url)
