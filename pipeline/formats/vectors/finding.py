"""Finds a table's vectors: in DataComp's `.npz`, clip-retrieval's folders or its own columns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.formats.sources.names import CLIP_RETRIEVAL_TABLE, folder_of, stem_of
from equipoise.pipeline.formats.tables.rows import Rows, list_names
from equipoise.pipeline.formats.tables.table import TablePiece
from equipoise.pipeline.formats.vectors.arrays import Matrix, member_names
from equipoise.pipeline.formats.vectors.columns import NotVectorsError, column_batches, width_of

_EMBEDDINGS = ("img_emb", "text_emb")
_VECTOR_WORD = re.compile(r"(?i)(?<![a-z])(emb|embed|embedding|vec|vector|feature)s?$")
_DECIMAL, _LEAST_SPELT = re.compile(r"\d\.\d"), 8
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
    """Name the files in which a table's vectors may lie, if they are not in its columns."""
    return [url for place in _places(table) for url in place]


def _places(table: str) -> list[list[str]]:
    """List the sets of files that would each hold all of a table's vectors, likeliest first."""
    places = []
    if found := CLIP_RETRIEVAL_TABLE.search(table):
        # The tables' folder may have any name, such as LAION-5B's `laion2B-en-metadata`.
        own = folder_of(table)
        places.append([f"{folder_of(own)}/{name}/{name}{found[1]}.npy" for name in _EMBEDDINGS])
        places.append([f"{own}/{name}{found[1]}.npy" for name in _EMBEDDINGS])
    return [*places, [f"{stem_of(table)}.npz"]]


def _arrays(table: str) -> dict[str, tuple[FileInfo, str | None]]:
    """Find the arrays that go with a table: the file of each, and its name within an `.npz`."""
    for urls in _places(table):
        files = list(map(storage.stat, urls))
        if not (present := list(filter(None, files))):
            continue
        if None in files:
            absent = urls[files.index(None)]
            raise InputError(f"{absent}: no such file, though {present[0].url} is there.")
        if len(present) == 1:
            return {name: (present[0], name) for name in member_names(present[0])}
        return {name: (file, None) for name, file in zip(_EMBEDDINGS, present, strict=True)}
    return {}


def _columns(table: Rows, wanted: list[str]) -> tuple[dict[str, int], dict[str, str]]:
    """Find the width of each column of vectors, and the fault of others that seem meant as such."""
    widths, faults = {}, {}
    paths = [each for each in wanted if "." in each and each.partition(".")[0] in table.names]
    for name in dict.fromkeys([*table.names, *paths]):
        is_meant = name in wanted or bool(_VECTOR_WORD.search(name))
        if not (is_meant or _may_be_vectors(table, name)):
            continue
        try:
            widths[name] = width_of(table, name)
        except NotVectorsError as error:
            if is_meant:
                faults[name] = f"{table.url}: column {quote(name)} holds {error}."
    return widths, faults


def _may_be_vectors(table: Rows, name: str) -> bool:
    """Check for lists, or for text that starts as a long one. A caption may be a number or two."""
    may_be_text = table.may_hold_text(name) and any(tower.search(name) for tower in _TOWERS)
    if table.holds_bytes(name) or not (may_be_text or table.may_hold_objects(name)):
        return False
    first = next(chain.from_iterable(table.filled(name, 2)), None)
    return len(_DECIMAL.findall(first)) >= _LEAST_SPELT if isinstance(first, str) else True


def find_towers(
    first: TablePiece, last: TablePiece, options: ReadOptions, named: str | None, are_needed: bool
) -> tuple[Tower, ...]:
    """Find the image and the text vectors of the file that has these first and last pieces.

    Unless vectors `are_needed`, lists of numbers such as a `bbox` are not mistaken for them.
    """
    url, table = first.file.url, first.rows(options)
    wanted = [each.strip() for each in named.split(",")] if named else []
    wanted = [f"{named}_img", f"{named}_txt"] if len(wanted) == 1 else wanted
    arrays, (widths, faults) = _arrays(url), _columns(table, wanted)
    # Failing other vectors, the fault of a column like `embedding` is what the user must know.
    blamed = wanted or (faults if are_needed and not arrays and len(widths) < 2 else ())
    if fault := next((faults[n] for n in blamed if n in faults and n not in arrays), None):
        raise InputError(fault)
    has_both = all(any(map(tower.search, widths)) for tower in _TOWERS)
    if not (arrays or has_both or (widths and are_needed)):
        return ()
    towers, rows = [], last.first_row + last.count
    for name in _choose(list(arrays | widths), wanted, url):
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


def _choose(names: list[str], wanted: list[str], url: str) -> list[str]:
    if wanted:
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
