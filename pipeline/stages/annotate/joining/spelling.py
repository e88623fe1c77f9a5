"""Bridges the ways in which two tools spell one id: `7`, `000000007`, `7.0` and `images/7.jpg`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import polars as pl
import pyarrow as pa

from equipoise.core.compiled import one_array

_EXTENSION = r"(?i)\.(jpe?g|jfif|png|webp|gif|bmp|tiff?|avif|txt|json|npy)$"
_HEX = r"^[0-9a-fA-F]{8,}$|^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$"
_WHOLE_NUMBER = r"(^|/)\+?0*([0-9]+)(\.0+)?$"
_WITH_EXPONENT = r"^[0-9](\.[0-9]+)?[eE]\+[0-9]+$"
# Past this, a double no longer tells neighbouring whole numbers apart.
_EXACT_DOUBLES = 2**53


@dataclass(frozen=True)
class Spelling:
    """How to reduce one side's ids to a form in which they can equal the other side's."""

    drops_extension: bool = False
    # Of a path: how many leading folders to leave out, or else how many last parts to keep.
    folders_dropped: int = 0
    parts_kept: int = 0

    def apply(self, ids: pa.Array) -> pa.Array:
        """Reduce the ids. Numbers lose their padding, and hex digits their case."""
        text = _as_paths(ids)
        if self.drops_extension:
            text = text.str.replace(_EXTENSION, "")
        if self.folders_dropped:
            text = text.str.replace(rf"^([^/]*/){{{self.folders_dropped}}}", "")
        if self.parts_kept:
            text = text.str.split("/").list.tail(self.parts_kept).list.join("/")
        own = pl.first()
        number = own.cast(pl.Float64, strict=False)
        is_whole = own.str.contains(_WITH_EXPONENT) & (number < _EXACT_DOUBLES) & (number % 1 == 0)
        plain = (
            pl.when(own.str.contains(_HEX))
            .then(own.str.to_lowercase().str.replace_all("-", "", literal=True))
            .when(is_whole)
            .then(number.cast(pl.Int64, strict=False).cast(pl.String))
            .otherwise(own)
        )
        reduced = text.to_frame().select(plain.str.replace(_WHOLE_NUMBER, "${1}${2}")).to_series()
        return one_array(reduced.to_arrow()).cast(pa.large_string())


@dataclass(frozen=True)
class IdShapes:
    """What some ids look like."""

    count: int
    with_extension: int
    # The number of folders in their paths, without repeats.
    depths: frozenset[int]

    @classmethod
    def of(cls, ids: pa.Array) -> "IdShapes":
        """Describe these ids."""
        text = _as_paths(ids).drop_nulls()
        depths = frozenset(text.str.count_matches("/", literal=True).unique())
        return cls(len(text), int(text.str.contains(_EXTENSION).sum()), depths)

    @classmethod
    def merged(cls, parts: Iterable["IdShapes"]) -> "IdShapes":
        """Describe the ids of several partitions together."""
        parts = list(parts)
        count, with_extension = sum(e.count for e in parts), sum(e.with_extension for e in parts)
        return cls(count, with_extension, frozenset().union(*(each.depths for each in parts)))

    @property
    def are_file_names(self) -> bool:
        """Whether most of them end in the extension of an image or its caption."""
        return 2 * self.with_extension > self.count


def bridges(pool: IdShapes, table: IdShapes) -> Iterator[tuple[Spelling, Spelling]]:
    """Yield spellings for the pool and the table that may make their ids meet, the likeliest first.

    Only what one side has and the other lacks is left out. So `a.jpg` never meets `a.png`, nor
    `cats/0` `dogs/0`.
    """
    if not (pool.depths and table.depths):
        return
    ours = pool.are_file_names and not table.are_file_names
    theirs = table.are_file_names and not pool.are_file_names
    deeper = max(table.depths) - max(pool.depths)
    yield Spelling(ours, max(-deeper, 0)), Spelling(theirs, max(deeper, 0))
    if deeper and max(len(pool.depths), len(table.depths)) > 1:
        parts = min(pool.depths | table.depths) + 1
        yield Spelling(ours, parts_kept=parts), Spelling(theirs, parts_kept=parts)


def _as_paths(ids: pa.Array) -> pl.Series:
    text = pl.Series("id", ids, pl.String).str.strip_chars().str.normalize("NFC")
    return text.str.replace_all("\\", "/", literal=True).str.replace(r"^(\./)+", "")
