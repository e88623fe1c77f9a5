"""Some rows of a table, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from equipoise.core.compiled import Array
from equipoise.pipeline.formats.fields import documents, values
from equipoise.pipeline.formats.piece import (
    Column,
)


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

    def may_hold_text(self, name: str) -> bool:
        return True

    def holds_bytes(self, name: str) -> bool:
        return False

    def has_all_bytes(self, name: str) -> bool:
        """Whether every row is known to have an image, without reading any."""
        return False

    def find(self, name: str) -> Column | None:
        """A column, or a dotted path into a column of structs or of JSON text."""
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
        return [None] * self.count if self.is_ragged else None

    def _as_document(self, row: int, value: Any) -> Any:
        if not value or not isinstance(value, str | bytes):
            return value
        try:
            return documents.parse(
                value.encode(errors="replace") if isinstance(value, str) else value
            )
        except ValueError as problem:
            self.broken.setdefault(row, str(problem))
            return None
