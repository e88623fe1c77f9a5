"""The images of a search for near copies, in the order in which they deserve to stay.

A *rank* is one number, and the lowest is the best: the excluded sets come first, and then the pool
from its largest image down. Its low bits are a row, counted through the set and then the pool.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, offsets_of
from equipoise.core.output.work import WorkFolder
from equipoise.core.pictures import MAX_PIXELS
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.sketches import Sketches

_ROWS = 1 << 36


def is_excluded(rank: Any) -> Any:
    """Check whether a rank, or each of many, belongs to an image of the excluded set."""
    return rank < _ROWS


@dataclass(frozen=True)
class Ranking:
    """The ranked images. The excluded set's partitions are numbered first, and then the pool's."""

    work: WorkFolder
    pool: Pairs
    excluded: Pairs | None
    # False when only copies of the excluded images are to go.
    merges_pool: bool

    @property
    def first_of_pool(self) -> int:
        """The number of the pool's first partition."""
        return len(self.excluded.partitions) if self.excluded else 0

    @cached_property
    def bounds(self) -> Array:
        """The first row of each partition, and the end of the last."""
        sides = filter(None, (self.excluded, self.pool))
        return offsets_of(np.concatenate([each.sizes for each in sides]))

    def partition_of(self, ranks: pl.Series) -> Array:
        """Find the partition of each rank."""
        return np.asarray(np.searchsorted(self.bounds, ranks.to_numpy() % _ROWS, "right") - 1)

    def own_row(self, rank: pl.Expr) -> pl.Expr:
        """Convert a rank to a row of the excluded set, or of the pool."""
        in_pool = rank % _ROWS - int(self.bounds[self.first_of_pool])
        return pl.when(is_excluded(rank)).then(rank).otherwise(in_pool)

    def rank(self, number: int) -> pl.DataFrame:
        """Rank the images of a partition that are still in, and store them for `find`.

        Returns their sketches, each with its `rank` and its `leader`: the best rank in the
        partition that has the same thumbnails.
        """
        side, own = self._side(number)
        pairs = side.read(own, ["key", "reason"])
        is_in = np.ones(len(pairs), np.bool_)
        if side is self.pool:
            is_in = pairs["reason"].to_numpy() == Reason.NONE
        images, rows = self._sketches(side).read(own), np.append(np.flatnonzero(is_in), len(pairs))
        images = images.with_row_index("sample").with_columns(
            first_in=rows[np.searchsorted(rows, images["row"])]
        )
        images = images.filter(pl.col("first_in") < pl.col("row") + pl.col("pairs"))
        smallness = (MAX_PIXELS + 1 - pl.col("pixels").cast(pl.Int64)) * int(side is self.pool)
        images = images.with_columns(
            rank=smallness * _ROWS + pl.col("first_in") + int(self.bounds[number]),
            key=pl.Series(pairs["key"]).gather(images["row"]),
        )
        images = images.with_columns(leader=self._leaders(number, images))
        self.store(number, "ranks", images.drop("signatures", "first_in", "pixels").sort("rank"))
        return images

    def find(self, number: int, ranks: pl.Series) -> pl.DataFrame:
        """Look up the images of a partition that have these ranks."""
        images = self.load(number, "ranks")
        return images[np.searchsorted(images["rank"], ranks)]

    def thumbnails(self, number: int, samples: Any) -> pa.Array:
        """Read the thumbnails of these samples of a partition."""
        side, own = self._side(number)
        return self._sketches(side).thumbnails(own, np.asarray(samples))

    def file(self, number: int) -> str:
        """Return the URL of the file that `rank` writes."""
        return self.work.part(number, "ranks")

    def store(self, number: int, kind: str, table: pl.DataFrame) -> None:
        """Store one of the search's tables for a partition."""
        self.work.write(number, table.to_arrow(), kind)

    def load(self, number: int, kind: str) -> pl.DataFrame:
        """Read a table that `store` wrote."""
        return pl.DataFrame(self.work.read(number, kind))

    def _leaders(self, number: int, images: pl.DataFrame) -> Array:
        ranks = images["rank"].to_numpy().copy()
        suspects = np.flatnonzero(images["signatures"].list.first().arr.first().is_duplicated())
        thumbnails = self.thumbnails(number, images["sample"].gather(suspects))
        alike = pl.DataFrame({"rank": ranks[suspects], "thumbnail": pl.Series(thumbnails)})
        ranks[suspects] = alike.select(pl.col("rank").min().over("thumbnail")).to_series()
        return ranks

    def _side(self, number: int) -> tuple[Pairs, int]:
        if self.excluded and number < self.first_of_pool:
            return self.excluded, number
        return self.pool, number - self.first_of_pool

    def _sketches(self, side: Pairs) -> Sketches:
        return Sketches(side.scan)
