"""A listing's usable pairs, and where their vectors are: in the cache, or in the pool."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from equipoise.core.files import arrow
from equipoise.pipeline.pools.part import Part, in_sizes
from equipoise.training.embedding.cache import Digests, Places, Vectors


@dataclass(frozen=True)
class VectorLocations:
    """The usable pairs of one part, and where their vectors are stored."""

    part: Part
    listing: str
    rows: NDArray[np.intp]
    # For each of the rows; equal for equal images.
    image_ids: NDArray[np.int64]
    # Of the images and of the texts, unless the pool has its own.
    places: tuple[Places, ...]

    @property
    def width(self) -> int:
        """The length of the cached vectors of the first tower."""
        return self.places[0].width

    def vectors(self, groups: list[NDArray[np.intp]]) -> Iterator[tuple[Vectors, ...]]:
        """The images and texts of each group of positions in `rows`. They must be in order."""
        if self.places:
            for group in groups:
                own = (replace(p, segment=p.segment[group], row=p.row[group]) for p in self.places)
                yield tuple(each.read() for each in own)
            return
        pairs = arrow.read_table(self.listing).take(self.rows[np.concatenate(groups)])
        joined = (np.hstack(batch) for batch in self.part.vectors(pairs))
        for both in in_sizes(joined, [len(group) for group in groups]):
            yield tuple(map(np.ascontiguousarray, np.hsplit(both, self.part.widths[:1])))


def image_ids(digests: Digests) -> NDArray[np.int64]:
    """63 bits of each digest: evenly spread over the non-negative integers."""
    return np.array(digests.view(">u8")[::2] >> 1, np.int64)
