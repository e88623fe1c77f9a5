"""From files, folders, globs and brace ranges to the files that make up a pool."""

import glob
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

from braceexpand import UnbalancedBracesError, braceexpand

from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import layout
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.piece import Notes

MAX_BRACE_NAMES = 1_000_000
_STATS_BEFORE_LISTING = 16
TAR = re.compile(r"(?i)\.(tar|tar\.gz|tgz)$")
_TABLE = re.compile(r"(?i)\.(parquet|pq|csv|tsv|jsonl|ndjson)(\.gz)?$|\.gz$")
_SIDE_FILE = re.compile(
    r"(_stats\.json|/sizes\.json|/__len__|/_SUCCESS|/(?i:readme|license)[^/]*)$"
)
_RUN_FILES = (f"/{layout.MANIFEST}", f"/{layout.JOB}")


@dataclass
class Pool:
    """Tars and tables, and the loose files of each folder that holds images with captions."""

    files: list[FileInfo] = field(default_factory=list)
    folders: dict[str, list[FileInfo]] = field(default_factory=dict)

    @cached_property
    def sources(self) -> list[FileInfo]:
        """One entry per file or folder, by name. A folder's version covers all its files."""
        entries = list(self.files)
        for url, files in self.folders.items():
            version = hashlib.sha256(ascii(files).encode()).hexdigest()[:16]
            entries.append(FileInfo(url, sum(max(file.size, 0) for file in files), version))
        return sorted(entries, key=lambda entry: entry.url)


def discover(
    locations: Sequence[str],
    notes: Notes,
    *,
    ignored: Sequence[str] = (),
    needs_captions: bool = True,
) -> Pool:
    """A file that is named is always read; one that is found must look like part of a pool.

    `ignored` are files and folders that a search passes over, such as the output.
    """
    named: dict[str, FileInfo] = {}
    pool = Pool()
    for location in locations:
        files, found = _expand(storage.absolute(location), notes, ignored)
        named.update((file.url, file) for file in files)
        chosen = _choose(location, found, notes, needs_captions)
        if not (files or chosen.files or chosen.folders or notes.losses):
            raise InputError(
                f"{location}: no tars, tables (.parquet, .csv, .tsv, .jsonl) or images with "
                "captions here. A file of another name is read if you name it."
            )
        named.update((file.url, file) for file in chosen.files)
        for folder, loose in chosen.folders.items():
            merged = {*pool.folders.get(folder, []), *loose}
            pool.folders[folder] = sorted(merged, key=lambda file: file.url)
    # A shell turns `folder/*` into names, side files and all.
    return _without_side_files(named, pool, notes, needs_captions)


def _expand(
    url: str, notes: Notes, ignored: Sequence[str]
) -> tuple[list[FileInfo], list[FileInfo]]:
    """The files that `url` names, and those that it only leads to."""
    if file := storage.stat(url):
        return [file], []
    names = [url] if os.path.isdir(url) else _brace_names(url)
    listed: dict[str, FileInfo] = {}
    if (
        storage.is_remote(url)
        and len(names) > _STATS_BEFORE_LISTING
        and url.partition("{")[0].count("/") > 2
    ):
        listed = {file.url: file for file in storage.walk(url.partition("{")[0].rpartition("/")[0])}
    files, found = [], []
    for name in names:
        if file := listed.get(name) or storage.stat(name):
            files.append(file)
            continue
        is_pattern = glob.has_magic(name) and not os.path.isdir(name)
        below = storage.glob(name) if is_pattern else storage.walk(name)
        root = re.split(r"[*?\[]", name)[0].rpartition("/")[0] if is_pattern else name
        found += _visible(below, root, ignored)
        if below or os.path.isdir(name):
            continue
        if len(names) == 1:
            problem = "nothing matches this pattern" if is_pattern else "no such file or folder"
            raise InputError(f"{name}: {problem}.")
        notes.damage(name, f"{name}: no such file, though the range {url} names it.")
    return files, found


def _brace_names(url: str) -> list[str]:
    spans = [abs(int(a) - int(b)) for a, b in re.findall(r"\{(\d{1,30})\.\.(\d{1,30})\}", url)]
    try:
        too_many = max(spans, default=0) > MAX_BRACE_NAMES
        names = [] if too_many else list(islice(braceexpand(url), MAX_BRACE_NAMES + 1))
    except UnbalancedBracesError:
        return [url]
    if too_many or len(names) > MAX_BRACE_NAMES:
        raise InputError(f"{url}: a range may name at most {MAX_BRACE_NAMES:,} files.")
    return names


def _visible(files: list[FileInfo], root: str, ignored: Sequence[str]) -> list[FileInfo]:
    """Without hidden files, ignored ones, and runs, though a run that is named gives its shards."""
    runs = {
        file.url.removesuffix(end) for file in files for end in _RUN_FILES if file.url.endswith(end)
    }
    if root in runs:
        return [file for file in files if re.fullmatch(r"/shards/\d+\.tar", file.url[len(root) :])]
    real_root = root if storage.is_remote(root) else os.path.realpath(root)
    real = [each if storage.is_remote(each) else os.path.realpath(each) for each in ignored]
    inside = [root + each[len(real_root) :] for each in real if each.startswith(real_root + "/")]
    skipped = tuple(f"{each}/" for each in (*runs, *inside))
    return [
        file
        for file in files
        if not f"{file.url}/".startswith(skipped)
        and not re.search(r"/(\.|__MACOSX/|~\$)", file.url[len(root) :])
    ]


def _choose(location: str, found: list[FileInfo], notes: Notes, needs_captions: bool) -> Pool:
    pool, others = Pool(), []
    for file in found:
        is_container = TAR.search(file.url) or _TABLE.search(file.url)
        if is_container and file.size < 0:
            notes.damage(file.url, f"{file.url}: this link leads nowhere.")
        elif is_container:
            pool.files.append(file)
        elif not _SIDE_FILE.search(file.url):
            others.append(file)
    pool.folders = _folders_of_samples(others, needs_captions)
    tables = [
        file for file in pool.files if not TAR.search(file.url) and _stem(file) not in pool.folders
    ]
    if pool.folders and tables and needs_captions:
        raise InputError(
            f"{location} holds both images with caption files and a table, {tables[0].url}. "
            "Name the table, or give a glob for the images and captions."
        )
    unread = [
        file
        for file in others
        if _folder(file) not in pool.folders and not images.is_image_name(file.url)
    ]
    if not pool.files and not pool.folders:
        # With nothing better here, files are taken by their content.
        pool.files = [file for file in unread if file.size > 0]
    elif unread and needs_captions:
        notes.warnings.append(
            f"{location}: {len(unread):,} files, such as {quote(unread[0].url, 200)}, do not look "
            "like part of the pool and were not read. Name them to have them read."
        )
    return pool


def _folders_of_samples(files: list[FileInfo], needs_captions: bool) -> dict[str, list[FileInfo]]:
    """If any image has a caption file, every folder with images counts, so that none is lost."""
    pictures = [file for file in files if images.is_image_name(file.url)]
    captions = (file for file in files if file.url.lower().endswith((".txt", ".json", ".caption")))
    stems = {_stem(file) for file in captions}
    if needs_captions and not any(_stem(file) in stems or file.url in stems for file in pictures):
        return {}
    by_folder = defaultdict(list)
    for file in files:
        by_folder[_folder(file)].append(file)
    return {folder: by_folder[folder] for folder in dict.fromkeys(map(_folder, pictures))}


def _without_side_files(
    named: dict[str, FileInfo], pool: Pool, notes: Notes, needs_captions: bool
) -> Pool:
    """img2dataset describes each tar or folder again, in a Parquet file of the same name."""
    described = {TAR.sub("", url) for url in named if TAR.search(url)} | pool.folders.keys()
    files = [
        file
        for file in named.values()
        if not (file.url.endswith(".parquet") and _stem(file) in described)
        and not (len(named) + len(pool.folders) > 1 and _SIDE_FILE.search(file.url))
    ]
    loose = _folders_of_samples(files, needs_captions)
    taken = {file for each in loose.values() for file in each}
    distinct: dict[str, FileInfo] = {}
    for file in sorted(set(files) - taken, key=lambda file: file.url):
        real = file.url if storage.is_remote(file.url) else os.path.realpath(file.url)
        if distinct.setdefault(real, file) is not file:
            notes.warnings.append(f"{file.url} is {distinct[real].url} again, and was read once.")
    return Pool(list(distinct.values()), {**loose, **pool.folders})


def _stem(file: FileInfo) -> str:
    return file.url.rpartition(".")[0]


def _folder(file: FileInfo) -> str:
    return file.url.rpartition("/")[0]
