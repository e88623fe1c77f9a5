"""The images of a search for near copies, in the order in which they deserve to stay.

A *rank* is one number, and the lowest is the best: the excluded sets come first, and then the pool
from its largest image down. Its low bits are a row, counted through the set and then the pool.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.compiled import Array, offsets_of, rows_as_binary
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import limits
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.filters import Filters
from equipoise.pipeline.stages.scan import Scan
from equipoise.pipeline.stages.sketches import Sketches

_ROWS = 1 << 36


def is_excluded(rank: Any) -> Any:
    return rank < _ROWS


@dataclass(frozen=True)
class Ranking:
    """The set's partitions are numbered first, and then the pool's."""

    stage: WorkFolder
    pool: Scan
    earlier: Filters
    excluded: Scan | None
    # False when only copies of the excluded images are to go.
    merges_pool: bool

    @property
    def first_of_pool(self) -> int:
        return len(self.excluded.partitions) if self.excluded else 0

    @cached_property
    def bounds(self) -> Array:
        scans = filter(None, (self.excluded, self.pool))
        return offsets_of(np.concatenate([np.diff(each.bounds) for each in scans]))

    def partition_of(self, ranks: pl.Series) -> Array:
        return np.asarray(np.searchsorted(self.bounds, ranks.to_numpy() % _ROWS, "right") - 1)

    def own_row(self, rank: pl.Expr) -> pl.Expr:
        """In the set, or in the pool."""
        in_pool = rank % _ROWS - int(self.bounds[self.first_of_pool])
        return pl.when(is_excluded(rank)).then(rank).otherwise(in_pool)

    def rank(self, number: int) -> pl.DataFrame:
        """The sketches of the samples that are still in, with their `rank`, and as their `leader`
        the best rank here that has the same thumbnail. Stores them for `find`."""
        scan, own = self._scan(number)
        pairs = scan.read(own, ["key", "reason"])
        is_in = np.ones(len(pairs), np.bool_)
        if scan is self.pool:
            is_in = self.earlier.reasons(own, pairs["reason"].to_numpy()) == Reason.NONE
        images, rows = self._sketches(scan).read(own), np.append(np.flatnonzero(is_in), len(pairs))
        images = images.with_row_index("sample").with_columns(
            first_in=rows[np.searchsorted(rows, images["row"])]
        )
        images = images.filter(pl.col("first_in") < pl.col("row") + pl.col("pairs"))
        smallness = (limits.PIXELS + 1 - pl.col("pixels").cast(pl.Int64)) * int(scan is self.pool)
        images = images.with_columns(
            rank=smallness * _ROWS + pl.col("first_in") + int(self.bounds[number]),
            key=pl.Series(pairs["key"]).gather(images["row"]),
        )
        images = images.with_columns(leader=self._leaders(number, images))
        self.store(number, "ranks", images.drop("signature", "first_in", "pixels").sort("rank"))
        return images

    def find(self, number: int, ranks: pl.Series) -> pl.DataFrame:
        images = self.load(number, "ranks")
        return images[np.searchsorted(images["rank"], ranks)]

    def thumbnails(self, number: int, samples: Any) -> Array:
        scan, own = self._scan(number)
        return self._sketches(scan).thumbnails(own, np.asarray(samples))

    def file(self, number: int) -> str:
        return self.stage.part(number, "ranks")

    def store(self, number: int, kind: str, table: pl.DataFrame) -> None:
        arrow.write_table(self.stage.part(number, kind), table.to_arrow())

    def load(self, number: int, kind: str) -> pl.DataFrame:
        return pl.DataFrame(arrow.read_table(self.stage.part(number, kind)))

    def _leaders(self, number: int, images: pl.DataFrame) -> Array:
        ranks = images["rank"].to_numpy().copy()
        suspects = np.flatnonzero(images["signature"].arr.first().is_duplicated())
        thumbnails = self.thumbnails(number, images["sample"].gather(suspects))
        whole = rows_as_binary(thumbnails)
        alike = pl.DataFrame({"rank": ranks[suspects], "thumbnail": pl.Series(whole)})
        ranks[suspects] = alike.select(pl.col("rank").min().over("thumbnail")).to_series()
        return ranks

    def _scan(self, number: int) -> tuple[Scan, int]:
        if self.excluded and number < self.first_of_pool:
            return self.excluded, number
        return self.pool, number - self.first_of_pool

    def _sketches(self, scan: Scan) -> Sketches:
        return Sketches(scan.stage)
