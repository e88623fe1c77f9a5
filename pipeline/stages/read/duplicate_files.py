"""Finds files that hold the same pairs in two forms, as `metadata.csv` and `metadata.jsonl` do."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations

from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.pipeline.formats.pairs import read_pairs
from equipoise.pipeline.formats.piece import Notes, Piece, ReadOptions
from equipoise.pipeline.formats.sources.compression import plain_name
from equipoise.pipeline.formats.sources.names import base_name, folder_of
from equipoise.pipeline.formats.sources.partitions import partition_values
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED
from equipoise.pipeline.formats.tables.table import TablePiece

Files = dict[str, list[Piece]]

_COMPARED = 8
_COPY_MARK = re.compile(r"(?i)( ?\(\d+\)|[-_ ]+copy( \d+)?)$")


@dataclass(frozen=True)
class _Content:
    """Digests of a file's first pairs."""

    captions: str
    images: str | None
    fields: int


def without_duplicate_files(
    engine: Engine, files: Files, options: ReadOptions, notes: Notes
) -> Files:
    """Leave out each file that repeats another in both name and content.

    Files that agree in only one of the two are both read, with a warning.
    """
    groups = _suspects(files)
    urls = sorted({url for group in groups for url in group})
    if not urls or not options.needs_captions:
        return files
    firsts = [files[url][0] for url in urls]
    contents = dict(zip(urls, engine.map("compare", _content, firsts, options), strict=True))
    alike = defaultdict(list)
    for url in urls:
        if content := contents[url]:
            alike[_rows(files[url]), content.captions].append((url, content))
    dropped: set[str] = set()
    compared = set()
    for group in alike.values():
        group.sort(key=lambda each: (each[1].images is None, -each[1].fields, len(each[0])))
        for (url, content), (other, its) in combinations(group[:_COMPARED], 2):
            if dropped & {url, other} or its.images not in (None, content.images):
                continue
            compared.add(frozenset((url, other)))
            if _stem(url) == _stem(other) and base_name(url) != base_name(other):
                dropped.add(other)
                notes.warnings.append(f"{other} holds the pairs of {url} again, and was not read.")
            elif partition_values(url) == partition_values(other):
                notes.warnings.append(_both_read(url, other, "start with the same pairs"))
    for url, other, *_ in groups:
        is_settled = dropped & {url, other} or frozenset((url, other)) in compared
        if not is_settled and (folder_of(url), _stem(url)) == (folder_of(other), _stem(other)):
            compared.add(frozenset((url, other)))
            notes.warnings.append(_both_read(url, other, "have one name"))
    return {url: pieces for url, pieces in files.items() if url not in dropped}


def _both_read(url: str, other: str, likeness: str) -> str:
    return (
        f"{url} and {other} {likeness}, and both were read. If one is a copy, name only the other."
    )


def _suspects(files: Files) -> list[list[str]]:
    """Group the files that could be duplicates.

    These are files of one name in one folder, files of one name and size, and tables of one length
    in different formats.
    """
    by_name: dict[object, list[str]] = defaultdict(list)
    by_length = defaultdict(list)
    for url, pieces in files.items():
        if pieces:
            by_name[folder_of(url), _stem(url), _rows(pieces) is None].append(url)
            by_name[base_name(url), pieces[0].file.size].append(url)
            by_length[_rows(pieces)].append(url)
    by_length.pop(None, None)
    mixed = [group for group in by_length.values() if len(set(map(_form, group))) > 1]
    return [group for group in by_name.values() if len(group) > 1] + mixed


def _rows(pieces: list[Piece]) -> int | None:
    return sum(piece.count for piece in pieces if isinstance(piece, TablePiece)) or None


def _stem(url: str) -> str:
    name = plain_name(base_name(url))
    return _COPY_MARK.sub("", name.rpartition(".")[0] or name)


def _form(url: str) -> str:
    name = base_name(url)
    return name[len(plain_name(name).rpartition(".")[0] or name) :].lower()


def _content(piece: Piece, options: ReadOptions) -> _Content | None:
    notes, options = Notes(skip_bad=True), replace(options, where=None, hash_images=True)
    options = replace(options, tar_metadata=False, check_images=False, sketch_images=False)
    try:
        pairs = read_pairs(piece, options, notes, lacks_images=False)
    except InputError:
        return None  # The scan will name the problem.
    pairs = pairs.slice(0, ROWS_SAMPLED) if isinstance(piece, TablePiece) else pairs
    hashes = pairs["image_hash"].to_pylist() if "image_hash" in pairs.column_names else None
    images = digest_of(ascii(hashes)) if hashes else None
    return _Content(digest_of(pairs["caption"].to_pylist()), images, len(notes.fields))
