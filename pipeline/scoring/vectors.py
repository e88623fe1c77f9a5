"""A part of the pool as unit vectors, whether it ships with them or they were encoded."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
import polars as pl
from numpy.typing import NDArray

from equipoise.core.files import arrow
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.pools.vectors import Vectors, lengths_of
from equipoise.pipeline.scoring.encoder import EncodedPart

Numbers = NDArray[np.int64]

FOLDS = 8
_BATCH_PAIRS = 4096


@dataclass(frozen=True)
class PairVectors:
    """The unit vectors of some pairs, with their rows in the pool.

    Pairs with the same image are in the same fold.
    """

    rows: Numbers
    folds: Numbers
    images: Vectors
    texts: Vectors

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray[np.generic]) -> "PairVectors":
        return PairVectors(*(getattr(self, each.name)[which] for each in fields(self)))

    @classmethod
    def joined(cls, batches: list["PairVectors"]) -> "PairVectors":
        """Concatenate batches of pairs."""
        return cls(
            *(np.concatenate([getattr(b, each.name) for b in batches]) for each in fields(cls))
        )


class PartReader:
    """Reads one part's pairs and their vectors."""

    def __init__(self, source: Part | EncodedPart) -> None:
        self._source = source
        if isinstance(source, Part):
            self._table = source.pairs()
            self.usable = np.flatnonzero(self._table["problem"].is_null())
        else:
            self._table, self.usable = arrow.read_table(source.listing), source.rows

    def pairs(self) -> pl.DataFrame:
        """Return the `uid`, `key` and `problem` of every pair, usable or not."""
        pairs = pl.DataFrame(self._table.select(["uid", "key", "problem"]))
        return pairs.with_columns(pl.col("problem").str.replace(" ", "_"))

    def batches(self, first_row: int, chosen: Numbers | None = None) -> Iterator[PairVectors]:
        """Yield the usable pairs, or those `chosen` of them, without any whose vector is zero."""
        chosen = np.arange(len(self.usable)) if chosen is None else chosen
        source, done = self._source, 0
        if isinstance(source, Part):
            vectors = source.vectors(self._table.take(self.usable[chosen]))
        else:
            groups = np.split(chosen, range(_BATCH_PAIRS, len(chosen), _BATCH_PAIRS))
            vectors = source.vectors(groups) if len(chosen) else iter(())  # type: ignore[assignment]
        for images, texts in vectors:
            own, done = chosen[done : done + len(images)], done + len(images)
            ids = _checksums(images) if isinstance(source, Part) else source.image_ids[own]
            lengths = np.stack([lengths_of(images), lengths_of(texts)])[..., None]
            rows, is_sound = first_row + self.usable[own], np.isfinite(lengths).all(axis=(0, 2))
            batch = PairVectors(
                rows, ids % FOLDS, np.divide(images, lengths[0]), np.divide(texts, lengths[1])
            )
            yield batch if is_sound.all() else batch[np.flatnonzero(is_sound)]


def _checksums(vectors: Vectors) -> Numbers:
    """Rounded vectors leave their low bits at 0, so a multiplication mixes the others in."""
    sums = np.ascontiguousarray(vectors).view(np.uint32).sum(axis=1, dtype=np.uint64)
    return np.asarray(sums * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(48), np.int64)
