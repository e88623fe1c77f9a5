"""A look at a table before it is cut into pieces, to decide what its columns are.

The first rows usually tell. Where they leave a column blank, or lack it, the look goes further.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from equipoise.pipeline.formats.fields.values import spaced_items
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED, Rows

# Goes through a whole table in stretches. Given True, it need only give some rows that name images.
Stretches = Callable[[bool], Iterable[Rows]]


class Preview:
    """A table's `first` rows, and a way to go through all of them."""

    def __init__(self, first: Rows, whole: Stretches) -> None:
        self.first, self.url, self._whole = first, first.url, whole
        # In JSON, these grow as more rows are seen.
        self.names = list(first.names)

    def stretches(self, *, for_images: bool = False) -> Iterator[Rows]:
        """Yield the first rows and then, if the caller reads on, the whole table."""
        yield self.first
        for rows in self._whole(for_images):
            self.names += [name for name in rows.names if name not in self.names]
            yield rows

    def sample(self, name: str) -> list[Any]:
        """Return a column's first values that are not blank, however far down they lie."""
        return next(filter(None, (rows.sample(name) for rows in self.stretches())), [])

    def spread(self, name: str) -> list[Any]:
        """Return values that are not blank from all over a column of images."""
        found = [
            value
            for rows in chain([self.first], self._whole(True))
            for batch in rows.filled(name, ROWS_SAMPLED // 10)
            for value in batch
        ]
        return spaced_items(found, ROWS_SAMPLED)
