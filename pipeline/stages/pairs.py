"""The one view of the pool's pairs that steps use, with each pair's current reason for being out.

The scan stores the pairs once. A step that drops some of them stores only a new column of reasons,
and hands on a view that reads that column:

    pairs.write_reasons(work, number, reasons)  # in the task of each partition
    context.put(pairs.after(work))
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.reasons import Reason, Reasons

# The kinds of file that `write_reasons` and `write_copies` store.
REASONS, ORIGINALS = "reasons", "originals"
# An empty column that stands for `uid`, where that would only repeat `key`.
UID_IS_KEY = "uid is key"
# `row` counts within the partition. `original` is the row of the pair that stayed in the pool, or
# that of the image in the excluded sets.
_ORIGINALS = pl.Schema(
    {"row": pl.Int64, "reason": pl.UInt8, "original": pl.Int64, "original_key": pl.String}
)


@dataclass(frozen=True)
class Pairs:
    """All pairs that were read. Partition p holds the rows `bounds[p]` to `bounds[p + 1]`."""

    scan: WorkFolder
    bounds: Array
    # The partitions in which some pairs have null `members`, because their tar is not yet read.
    unlocated: frozenset[int] = frozenset()
    known_reasons: Reasons = Reasons()
    # The work of the last step that dropped pairs, and of the last that dropped them as copies.
    last_drop: WorkFolder | None = None
    last_copies: WorkFolder | None = None

    @property
    def partitions(self) -> range:
        """The numbers of the partitions."""
        return range(len(self.bounds) - 1)

    @property
    def sizes(self) -> Array:
        """The number of pairs in each partition."""
        return np.diff(self.bounds)

    @property
    def total(self) -> int:
        """The number of pairs in the pool, dropped or not."""
        return int(self.bounds[-1])

    def partition_of(self, rows: Array) -> Array:
        """Find the partition of each of these rows of the pool."""
        return np.searchsorted(self.bounds, rows, "right") - 1

    def read(self, number: int, columns: Sequence[str] | None = None) -> pa.Table:
        """Read those of the columns that a partition has, or all of them. `reason` is current."""
        stored = [*columns, "key", UID_IS_KEY] if columns and "uid" in columns else columns
        table = arrow.read_table(self.scan.part(number), stored)
        if UID_IS_KEY in table.column_names:
            table = table.drop_columns(UID_IS_KEY).append_column("uid", table["key"])
        if columns and "key" not in columns and "key" in table.column_names:
            table = table.drop_columns("key")
        if self.last_drop and "reason" in table.column_names:
            place = table.column_names.index("reason")
            table = table.set_column(place, "reason", [self.reasons(number)])
        return table

    def reasons(self, number: int) -> Array:
        """Read why each pair of a partition is out, as a new array. `Reason.NONE` means in."""
        url = self.last_drop.part(number, REASONS) if self.last_drop else self.scan.part(number)
        return np.array(arrow.read_table(url, ["reason"])["reason"].to_numpy())

    def remaining(self, number: int) -> Array:
        """Read which pairs of a partition are still in."""
        return np.asarray(self.reasons(number) == Reason.NONE)

    def originals(self, number: int) -> pl.DataFrame:
        """Read a row for each pair that was dropped as a copy, naming what it is a copy of."""
        if self.last_copies is None:
            return _ORIGINALS.to_frame()
        return pl.DataFrame(self.last_copies.read(number, ORIGINALS))

    def write_reasons(self, work: WorkFolder, number: int, reasons: Array) -> None:
        """Store the new reasons of all pairs of a partition."""
        work.write(number, pa.table({"reason": reasons}), REASONS)

    def write_copies(self, work: WorkFolder, number: int, copies: pl.DataFrame) -> None:
        """Store that these pairs are dropped as copies. The columns are those of `originals`."""
        copies, reasons = copies.select(*_ORIGINALS).cast(_ORIGINALS), self.reasons(number)
        reasons[copies["row"].to_numpy()] = copies["reason"].to_numpy()
        self.write_reasons(work, number, reasons)
        everything = pl.concat([self.originals(number), copies]).sort("row")
        work.write(number, everything.to_arrow(), ORIGINALS)

    def after(self, work: WorkFolder) -> Self:
        """Return the view that follows `write_reasons` for every partition."""
        return replace(self, last_drop=work)

    def after_copies(self, work: WorkFolder) -> Self:
        """Return the view that follows `write_copies` for every partition."""
        return replace(self, last_drop=work, last_copies=work)

    def as_scanned(self) -> Self:
        """Return the view from before any step after the scan dropped a pair."""
        return replace(self, last_drop=None, last_copies=None)

    def require_some(self, counts: Sequence[list[int]]) -> None:
        """Refuse to go on if no pair is left, given each partition's `count_reasons`."""
        if not (total := np.sum(counts, axis=0))[Reason.NONE]:
            raise InputError(f"No pair is left to match: {self.known_reasons.describe(total)}.")
