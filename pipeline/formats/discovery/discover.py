"""From files, folders, globs and brace ranges to the files that make up a pool."""

import os
from collections.abc import Iterable, Sequence
from itertools import accumulate

from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.archives.loose import is_picture, split_name
from equipoise.pipeline.formats.discovery.folders import CaptionFiles
from equipoise.pipeline.formats.discovery.locations import expand, runs_among
from equipoise.pipeline.formats.discovery.pool import Pool as Pool
from equipoise.pipeline.formats.discovery.search import Search
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.sources.names import (
    SIDE_FILE,
    TAR,
    TEMPORARY,
    folder_of,
    stem_of,
)


def discover(
    locations: Sequence[str],
    notes: Notes,
    *,
    ignored: Sequence[str] = (),
    needs_captions: bool = True,
    caption: str | None = None,
) -> Pool:
    """A file that is named is always read; one that is found must look like part of a pool.

    `ignored` are files and folders that a search passes over, such as the output.
    """
    search = Search(notes, CaptionFiles(caption), needs_captions)
    expanded = {each: expand(storage.absolute(each), notes, ignored) for each in locations}
    named = {file.url: file for files, _ in expanded.values() for file in files}
    found = {location: files for location, (_, files) in expanded.items() if files}
    if len(found) > 1 and not all(map(search.stands_alone, found.values())):
        # Images and their captions were given apart.
        found = {", ".join(found): [*{file: None for files in found.values() for file in files}]}
    pool = Pool()
    for location in (each for each, files in expanded.items() if not any(files)):
        search.refuse(location, [])
    for location, files in found.items():
        chosen = search.choose(location, files)
        pool.guessed |= chosen.guessed - named.keys()
        pool.other_images += chosen.other_images
        named.update((file.url, file) for file in chosen.files)
        for folder, loose in chosen.folders.items():
            merged = {*pool.folders.get(folder, []), *loose}
            pool.folders[folder] = sorted(merged, key=lambda file: file.url)
    # A shell turns `folder/*` into names, side files and all.
    files = _without_side_files(list(named.values()), pool)
    loose_named = search.sample_folders(files)
    taken = {file for each in loose_named.values() for file in each}
    pool.folders = {**loose_named, **pool.folders}
    pool.root = _root_of(pool.folders, map(storage.absolute, locations))
    pool.files = _distinct(set(files) - taken, notes)
    _warn_of_repeats(pool, notes)
    return pool


def _root_of(folders: Iterable[str], locations: Iterable[str]) -> str:
    """Find the deepest folder that holds these folders, and the locations that led to them."""

    def upwards(url: str) -> list[str]:
        return list(accumulate(url.split("/"), "{}/{}".format))[::-1]

    named = {above for location in locations for above in upwards(location)}
    starts = {next(filter(named.__contains__, upwards(folder)), "") for folder in folders}
    shared = [set(upwards(start)) for start in starts]
    return max(set.intersection(*shared), key=len, default="") if shared else ""


def _without_side_files(files: list[FileInfo], pool: Pool) -> list[FileInfo]:
    """img2dataset describes each tar or folder again, in a Parquet file of the same name."""
    described = {TAR.sub("", file.url) for file in files if TAR.search(file.url)} | {*pool.folders}
    owners = {split_name(file.url)[0] for file in files if is_picture(file.url)}
    is_alone = len(files) + len(pool.folders) == 1
    return [
        file
        for file in files
        if not (file.url.endswith((".parquet", ".arrow")) and stem_of(file.url) in described)
        and (is_alone or stem_of(file.url) in owners or not SIDE_FILE.search(file.url))
    ]


def _distinct(files: set[FileInfo], notes: Notes) -> list[FileInfo]:
    distinct: dict[str, FileInfo] = {}
    for file in sorted(files, key=lambda file: file.url):
        real = file.url if storage.is_remote(file.url) else os.path.realpath(file.url)
        if distinct.setdefault(real, file) is not file:
            notes.warnings.append(f"{file.url} is {distinct[real].url} again, and was read once.")
    return list(distinct.values())


def _warn_of_repeats(pool: Pool, notes: Notes) -> None:
    """A shell's pattern comes as names, and those are read even if they look like a mistake."""
    runs = tuple(f"{run}/" for run in sorted(runs_among(pool.files)))
    suspects = [f"{folder_of(run)} is an earlier run" for run in runs]
    if all(file.url.startswith(runs) for file in pool.files) and not pool.folders:
        suspects = []
    temporary = [file.url for file in pool.files if TEMPORARY.search(file.url)]
    if 0 < len(temporary) < len(pool.files):
        suspects.append(f"{temporary[0]} looks like a temporary file")
    suspects += [
        f"{file.url} has a folder of its name beside it"
        for file in pool.files
        if TAR.search(file.url) and TAR.sub("", file.url) in pool.folders
    ]
    notes.warnings += [
        f"{suspect}, and was read with the rest. Leave it out if it repeats their pairs."
        for suspect in suspects
    ]
