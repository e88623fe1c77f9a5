"""Decides which of the files found under a location are part of the pool."""

from dataclasses import dataclass

from equipoise.core.errors import InputError, quote
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.archives.loose import is_picture, split_name
from equipoise.pipeline.formats.discovery import folders
from equipoise.pipeline.formats.discovery.folders import CaptionFiles, Folders
from equipoise.pipeline.formats.discovery.locations import unzip
from equipoise.pipeline.formats.discovery.pool import Pool
from equipoise.pipeline.formats.fields.documents import FOLDER_CAPTION
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.sources import foreign, zips
from equipoise.pipeline.formats.sources.names import (
    SIDE_FILE,
    TABLE,
    TABLE_LOG,
    TAR,
    base_name,
    stem_of,
)
from equipoise.pipeline.formats.tables.columns import NoCaptionsError


@dataclass(frozen=True)
class Search:
    """Decides which of the files below a location make up the pool."""

    notes: Notes
    captions: CaptionFiles
    needs_captions: bool

    def stands_alone(self, found: list[FileInfo]) -> bool:
        """Check whether these files can be read without a table from elsewhere."""
        has_images = any(is_picture(file.url) for file in found)
        return not has_images or any(map(_is_container, found)) or bool(self.sample_folders(found))

    def sample_folders(self, files: list[FileInfo]) -> Folders:
        """Find the folders whose loose files are the samples."""
        if not self.needs_captions:
            return folders.with_images(files)
        if beside := folders.with_captions(files, self.captions):
            return beside
        if any(TAR.search(file.url) or _is_table(file) for file in files):
            return {}
        if self.captions.field == FOLDER_CAPTION:
            return folders.with_images(files)
        return folders.with_sibling_captions(files, self.captions)

    def choose(self, location: str, found: list[FileInfo]) -> Pool:
        """Choose the pool's files among those found, looking inside zips if necessary."""
        pool, unread = self._sort(found)
        archives = [file for file in unread if zips.is_zip(file.url) and not zips.is_member(file)]
        if archives and not (self.needs_captions and (pool.files or pool.folders)):
            found = self._with_unzipped(found, archives)
            pool, unread = self._sort(found)
        tables = [
            f for f in pool.files if not TAR.search(f.url) and stem_of(f.url) not in pool.folders
        ]
        if pool.folders and tables and self.needs_captions:
            raise InputError(
                f"{location} holds both images with caption files and a table, {tables[0].url}. "
                "Name the table, or give a glob for the images and captions."
            )
        if not pool.files and not pool.folders:
            # With nothing better here, files are taken by their content.
            others = [file for file in unread if file.size > 0]
            pool.files = [file for file in others if foreign.SHARD.search(file.url)] or others
            pool.guessed = {file.url for file in pool.files}
        elif unread and self.needs_captions:
            self.notes.warnings.append(
                f"{location}: {len(unread):,} files, such as {quote(unread[0].url, 200)}, do not "
                "look like part of the pool and were not read. Name them to have them read."
            )
        if not pool.files and not pool.folders:
            self.refuse(location, found)
        return pool

    def refuse(self, location: str, found: list[FileInfo]) -> None:
        """Raise an error that says why a location gave no pairs, unless damage explains it."""
        if self.notes.losses:
            return
        if pictures := [file.url for file in found if is_picture(file.url)]:
            raise NoCaptionsError(
                f"{location}: {len(pictures):,} images, such as {quote(pictures[0], 200)}, and no "
                f"captions. Pass --caption {FOLDER_CAPTION} to take each one's from the name of "
                "its folder, or give the table that names them."
            )
        raise InputError(
            f"{location}: no tars, tables (.parquet, .arrow, .csv, .tsv, .jsonl) or images with "
            "captions here. A file of another name is read if you name it."
        )

    def _sort(self, found: list[FileInfo]) -> tuple[Pool, list[FileInfo]]:
        """What is plainly part of a pool, and the files that are not."""
        pictures = {file.url for file in found if is_picture(file.url)}
        owners = pictures | {split_name(url)[0] for url in pictures}
        pool, others = Pool(), []
        for file in found:
            # Neither `1.txt.gz` beside `1.jpg` nor `license plate.jpg` is what it looks like.
            is_loose = bool(owners) and split_name(file.url)[0] in owners and not _is_table(file)
            if not TAR.search(file.url) and (is_loose or not _is_container(file)):
                if is_loose or not (SIDE_FILE.search(file.url) or TABLE_LOG.search(file.url)):
                    others.append(file)
            elif file.size < 0:
                self.notes.damage(file.url, f"{file.url}: this link leads nowhere.")
            else:
                pool.files.append(file)
        if pool.files and self.needs_captions:
            pool.folders = folders.with_captions(others, self.captions)
        else:
            pool.folders = self.sample_folders(others)
        taken = {file.url for files in pool.folders.values() for file in files}
        pool.other_images = len(pictures - taken)
        return pool, [file for file in others if file.url not in taken and file.url not in pictures]

    def _with_unzipped(self, found: list[FileInfo], archives: list[FileInfo]) -> list[FileInfo]:
        present = {(base_name(file.url), file.size) for file in found}
        found = [file for file in found if file not in archives]
        for archive in archives:
            members = unzip(archive, self.notes)
            if members and all((base_name(file.url), file.size) in present for file in members):
                self.notes.warnings.append(
                    f"{archive.url} lies unpacked beside it, and was read once."
                )
            else:
                found += members
        return found


def _is_container(file: FileInfo) -> bool:
    return bool(TAR.search(file.url) or TABLE.search(file.url))


def _is_table(file: FileInfo) -> bool:
    """By more than a bare `.gz`."""
    return bool(TABLE.search(file.url.removesuffix(".gz")))
