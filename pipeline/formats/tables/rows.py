"""Some rows of a table, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.errors import quote
from equipoise.pipeline.formats.fields import cells, documents, values
from equipoise.pipeline.formats.piece import (
    Column,
)
from equipoise.pipeline.formats.sources.partitions import partition_values

# How many of a column's values decide what it holds.
ROWS_SAMPLED = 200
_ROWS_SEARCHED_AT_ONCE = 1024


def _without_blanks(column: Column) -> Column:
    """Leave out nulls and blank text, without making Python's values of an Arrow column."""
    if isinstance(column, list):
        return [each for each in column if not cells.is_blank(each)]
    if not values.is_text(column.type):
        return column.drop_null()
    texts = values.texts(column).drop_null()
    words = pc.ascii_lower(pc.ascii_trim_whitespace(texts))
    return texts.filter(pc.invert(pc.is_in(words, pa.array(cells.BLANKS))))


def list_names(names: Sequence[str], most: int = 100) -> str:
    """In full, so that they can be typed."""
    return ", ".join(quote(name, 200) for name in names[:most]) + (", …" if names[most:] else "")


class Rows(ABC):
    """Some rows of a table. `broken` says what is wrong with those that cannot be read."""

    # Whether rows may lack a field that other rows have.
    is_ragged = False

    def __init__(self, url: str, names: list[str], count: int) -> None:
        self.url, self.names, self.count = url, names, count
        self.broken: dict[int, str] = {}

    @abstractmethod
    def column(self, name: str) -> Column: ...

    @abstractmethod
    def place(self, row: int) -> str: ...

    @abstractmethod
    def documents(self, rows: Array) -> Iterator[dict[str, Any]]:
        """These rows, which are in order, as name → value."""

    def values(self, name: str) -> Iterator[Any]:
        column = self.column(name)
        return iter(column if isinstance(column, list) else values.texts(column).to_pylist())

    def values_at(self, name: str) -> Iterator[Any]:
        """As `values`, for any name that `find` takes."""
        if name in self.names:
            return self.values(name)
        found = self.find(name)
        return iter(
            found
            if isinstance(found, list)
            else found.to_pylist()
            if found
            else [None] * self.count
        )

    def sample(self, name: str) -> list[Any]:
        """Return the first values that are not blank, for any name that `find` takes."""
        return list(islice(chain.from_iterable(self.filled(name)), ROWS_SAMPLED))

    def filled(self, name: str, most: int = _ROWS_SEARCHED_AT_ONCE) -> Iterator[list[Any]]:
        """Yield the values that are not blank in batches, each thinned evenly to `most`."""
        size = min(self.count, _ROWS_SEARCHED_AT_ONCE) or 1
        for column in self.batches(name, size) if name in self.names else [self.find(name) or []]:
            for start in range(0, len(column), size):
                batch = values.spaced_items(_without_blanks(column[start : start + size]), most)
                yield [each for each in batch if not cells.is_blank(each)]

    def may_hold_objects(self, name: str) -> bool:
        return self.is_ragged

    def may_hold_images(self, name: str) -> bool:
        return True

    def batches(self, name: str, size: int) -> Iterator[Column]:
        """A wide column in runs of about `size` rows, where that saves memory."""
        yield self.column(name)

    def may_hold_text(self, name: str) -> bool:
        return True

    def holds_bytes(self, name: str) -> bool:
        return False

    def class_names(self, name: str) -> list[str]:
        """Return the names that a column's numbers stand for, if the table gives any."""
        return []

    def has_all_bytes(self, name: str) -> bool:
        """Whether every row is known to have an image, without reading any."""
        return False

    def find(self, name: str) -> Column | None:
        """A column, a dotted path into a column of structs or of JSON text, or a partition's."""
        if found := documents.match_name(self.names, [name], self.url):
            return self.column(found)
        outer, _, path = name.partition(".")
        if path and (found := documents.match_name(self.names, [outer], self.url)):
            return [
                documents.follow(self._as_document(*each), path)
                for each in enumerate(self.values(found))
            ]
        if outer == "json" and path:
            return self.find(path)
        partitions = partition_values(self.url)
        if found := documents.match_name(partitions, [name], self.url):
            return pa.repeat(pa.scalar(partitions[found], pa.large_string()), self.count)
        return [None] * self.count if self.is_ragged else None

    def _as_document(self, row: int, value: Any) -> Any:
        if not value or not isinstance(value, str | bytes):
            return value
        if isinstance(value, str) and (items := cells.as_list(value)):
            return items
        try:
            return documents.parse(
                value.encode(errors="replace") if isinstance(value, str) else value
            )
        except ValueError as problem:
            self.broken.setdefault(row, str(problem))
            return None
