"""Finds a table's vectors: in DataComp's `.npz`, clip-retrieval's folders or its own columns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.formats.tables.table import TablePiece
from equipoise.pipeline.formats.vectors.arrays import Matrix, member_names
from equipoise.pipeline.formats.vectors.columns import column_batches, width_of

_CLIP_RETRIEVAL = re.compile(r"(.*)/metadata/metadata(_\d+)\.parquet")
_TOWERS = (re.compile(r"(?i)img|image|vision"), re.compile(r"(?i)txt|text|caption"))


@dataclass(frozen=True)
class Tower:
    """A table's image vectors, or its text vectors. Without a matrix they are a column."""

    name: str
    width: int
    matrix: Matrix | None = None

    def batches(self, piece: TablePiece, options: ReadOptions, rows: Array) -> Iterator[Array]:
        """Yield the vectors of these rows of a piece, in batches."""
        if self.matrix:
            return self.matrix.batches(piece.first_row, rows)
        return column_batches(piece.rows(options), self.name, self.width, rows)


def side_files(table: str) -> list[str]:
    """Name the files in which a table's vectors would lie, if they are not in its columns."""
    if found := _CLIP_RETRIEVAL.fullmatch(table):
        return [f"{found[1]}/{name}/{name}{found[2]}.npy" for name in ("img_emb", "text_emb")]
    return [f"{table.rpartition('.')[0]}.npz"]


def find_towers(
    first: TablePiece, last: TablePiece, options: ReadOptions, named: str | None, are_needed: bool
) -> tuple[Tower, ...]:
    """Find the image and the text vectors of the file that has these first and last pieces.

    Unless vectors `are_needed`, lists of numbers such as a `bbox` are not mistaken for them.
    """
    url, table = first.file.url, first.rows(options)
    files = {each: storage.stat(each) for each in side_files(url)}
    arrays: dict[str, tuple[FileInfo, str | None]] = {}
    for file in filter(None, files.values()):
        if file.url.endswith(".npz"):
            arrays |= {name: (file, name) for name in member_names(file)}
        elif None in files.values():
            absent = next(each for each in files if not files[each])
            raise InputError(f"{absent}: no such file, though {file.url} is there.")
        else:
            arrays[file.url.split("/")[-2]] = file, None
    lists = (n for n in table.names if table.may_hold_objects(n) and not table.holds_bytes(n))
    widths = {name: width for name in lists if (width := width_of(table, name))}
    has_both = all(any(map(tower.search, widths)) for tower in _TOWERS)
    if not (arrays or has_both or (widths and are_needed)):
        return ()
    towers, rows = [], last.first_row + last.count
    for name in _choose(list(arrays | widths), named, url):
        if name not in arrays:
            towers.append(Tower(name, widths[name]))
            continue
        matrix = Matrix.open(*arrays[name])
        if matrix.shape[0] != rows:
            raise InputError(
                f"{matrix.file.url}: {quote(name)} has {matrix.shape[0]:,} rows, and {url} has "
                f"{rows:,}. They must match row for row."
            )
        towers.append(Tower(name, matrix.shape[1], matrix))
    return tuple(towers)


def _choose(names: list[str], named: str | None, url: str) -> list[str]:
    if named:
        wanted = [each.strip() for each in named.split(",")]
        wanted = wanted if len(wanted) > 1 else [f"{named}_img", f"{named}_txt"]
        if len(wanted) == 2 and set(wanted) <= set(names):
            return wanted
        raise InputError(
            f"{url}: --vectors asks for {list_names(wanted)}, and its vectors are "
            f"{list_names(names)}. Name two, as in --vectors IMAGE,TEXT."
        )
    suffixed = [[name for name in names if name.endswith(end)] for end in ("_img", "_txt")]
    alike = [[name for name in names if tower.search(name)] for tower in _TOWERS]
    for images, texts in (suffixed, alike):
        if len(images) == len(texts) == 1 and images != texts:
            return [*images, *texts]
    models = [name.removesuffix("_img") for name in suffixed[0] if f"{name[:-4]}_txt" in names]
    advice = " or ".join(f"--vectors {each}" for each in models or ["IMAGE,TEXT"])
    raise InputError(f"{url}: its vectors are {list_names(names)}. Choose with {advice}.")
