"""From one location (a file, folder, zip, glob or brace range) to the files that it leads to."""

import glob
import os
import re
from collections.abc import Sequence
from itertools import islice

from braceexpand import UnbalancedBracesError, braceexpand

from equipoise.core.errors import DamagedFileError, InputError, quote
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import layout
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.sources import zips
from equipoise.pipeline.formats.sources.names import HIDDEN, TABLE_LOG, TEMPORARY

MAX_BRACE_NAMES = 1_000_000
_RUN_FILES = (f"/{layout.MANIFEST}", f"/{layout.JOB}", f"/{layout.SCORES.job}")
_RUN_SHARD = re.compile(r"/shards/\d+\.tar$")
_RUN_OUTPUT = re.compile(r"/(shards/\d{8}\.tar|report/(samples/)?\w+\.parquet|work/\w+-\w{16}/.*)$")


def expand(url: str, notes: Notes, ignored: Sequence[str]) -> tuple[list[FileInfo], list[FileInfo]]:
    """The files that `url` names, and those that it only leads to."""
    is_single = os.path.isdir(url) or "{" not in url or zips.stat(url)
    names = [url] if is_single else _brace_names(url)
    files, found = [], []
    stat_each = zips.stat_each if zips.holder(url) else storage.stat_each
    for name, file in zip(names, stat_each(names), strict=True):
        if file and zips.is_zip(name) and not zips.is_member(file):
            found += unzip(file, notes)
        elif file:
            files.append(file)
        elif (below := _search(name, notes, ignored)) is not None:
            found += below
        elif len(names) > 1:
            notes.damage(name, f"{name}: no such file, though the range {url} names it.")
        elif glob.has_magic(name):
            raise InputError(f"{name}: nothing matches this pattern.")
        else:
            raise InputError(f"{name}: no such file or folder.")
    return files, found


def unzip(archive: FileInfo, notes: Notes) -> list[FileInfo]:
    """List the files in a zip, or note that it is damaged."""
    try:
        return _visible(zips.members(archive), archive.url, (), notes)
    except DamagedFileError as error:
        notes.unreadable(archive.url, error)
        return []


def runs_among(files: Sequence[FileInfo]) -> set[str]:
    """The run folders that these files are the output of."""
    folders = {file.url[: at.start()] for file in files if (at := _RUN_OUTPUT.search(file.url))}
    return {each for each in folders if any(storage.exists(each + end) for end in _RUN_FILES)}


def _search(name: str, notes: Notes, ignored: Sequence[str]) -> list[FileInfo] | None:
    """None where there is nothing at all."""
    is_pattern = glob.has_magic(name) and not os.path.isdir(name)
    if archive := zips.holder(name):
        return [file for file in unzip(archive, notes) if file.url.startswith(f"{name}/")] or None
    below = storage.glob(name) if is_pattern else storage.walk(name)
    if not below:
        return [] if os.path.isdir(name) else None
    root = re.split(r"[*?\[]", name)[0].rpartition("/")[0] if is_pattern else name
    visible = _visible(below, root, ignored, notes)
    if not is_pattern or "shards" in name[len(root) :].split("/"):
        return visible
    # A pattern can match a run's files without the ones that mark it as a run.
    runs = tuple(f"{run}/" for run in runs_among(visible) if len(run) > len(root))
    return [file for file in visible if not file.url.startswith(runs)] or visible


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


def _visible(
    files: list[FileInfo], root: str, ignored: Sequence[str], notes: Notes
) -> list[FileInfo]:
    """Without hidden files, ignored ones, and runs, though a run that is named gives its shards."""
    runs = {
        file.url.removesuffix(end) for file in files for end in _RUN_FILES if file.url.endswith(end)
    }
    if root in runs:
        return [file for file in files if _RUN_SHARD.match(file.url, len(root))]
    real_root = root if storage.is_remote(root) else os.path.realpath(root)
    real = [each if storage.is_remote(each) else os.path.realpath(each) for each in ignored]
    inside = [root + each[len(real_root) :] for each in real if each.startswith(real_root + "/")]
    skipped = tuple(f"{each}/" for each in (*runs, *inside))
    kept: list[FileInfo] = []
    temporary: list[FileInfo] = []
    for file in files:
        if not (f"{file.url}/".startswith(skipped) or HIDDEN.search(file.url, len(root))):
            (temporary if TEMPORARY.search(file.url, len(root)) else kept).append(file)
    if temporary:
        notes.warnings.append(
            f"{root}: {len(temporary):,} temporary files, such as {quote(temporary[0].url, 200)}, "
            "were not read. Name them to have them read."
        )
    if any(TABLE_LOG.search(file.url, len(root)) for file in kept):
        notes.warnings.append(
            f"{root} is a Delta Lake or Iceberg table, whose log is not read, so rows that it has "
            "replaced count too. Export its current version as Parquet."
        )
    return kept
