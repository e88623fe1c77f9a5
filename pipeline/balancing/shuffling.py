"""Which copy goes to which shard, and where in it, without ever listing all copies.

The partitions, in random order, lay their copies in a line, those of one image side by side. The
line is cut into stretches, and each stretch goes round-robin to its own group of reducers, one
for each shard. So sizes differ by at most one, an image's copies go to different shards, and each
shard mixes many partitions while reading from a bounded number.
"""

from dataclasses import dataclass

import numpy as np

from equipoise.core.compiled import Array, offsets_of

_PARTITIONS_PER_GROUP = 64
_LEAST_SHARDS_PER_GROUP = 8


@dataclass(frozen=True)
class Shuffle:
    """Reducer r writes shard `shard_numbers[r]`, which scatters the groups."""

    starts: Array
    ends: Array
    group_reducers: Array
    reducer_starts: Array
    shard_numbers: Array

    @classmethod
    def of(cls, copies: Array, shard_size: int, rng: np.random.Generator) -> "Shuffle":
        """`copies` is the number in each partition."""
        order = rng.permutation(len(copies))
        starts = np.empty(len(copies), np.int64)
        starts[order] = offsets_of(copies[order])[:-1]
        total = int(copies.sum())
        reducers = -(-total // shard_size)
        sizes = total // reducers + (np.arange(reducers) < total % reducers)
        groups = max(
            1, min(len(copies) // _PARTITIONS_PER_GROUP, reducers // _LEAST_SHARDS_PER_GROUP)
        )
        group_reducers = np.arange(groups + 1) * reducers // groups
        return cls(
            starts, starts + copies, group_reducers, offsets_of(sizes), rng.permutation(reducers)
        )

    @property
    def shard_sizes(self) -> Array:
        return np.diff(self.reducer_starts)[np.argsort(self.shard_numbers)]

    def reducers_of(self, partition: int) -> range:
        """The reducers that the partition may contribute to."""
        group_starts = self.reducer_starts[self.group_reducers]
        first = np.searchsorted(group_starts, self.starts[partition], "right") - 1
        last = np.searchsorted(group_starts, self.ends[partition], "left")
        return range(self.group_reducers[first], self.group_reducers[last])

    def partitions_of(self, reducer: int) -> Array:
        low, high = self.reducer_starts[list(self._group(reducer))]
        return np.flatnonzero((self.starts < high) & (self.ends > low) & (self.ends > self.starts))

    def places(self, partition: int, reducer: int) -> Array:
        """The places, in the partition's own line of copies, that go to the reducer."""
        first, last = self._group(reducer)
        start, width = self.starts[partition], last - first
        low = self.reducer_starts[first] + reducer - first
        low += max(0, -(-(start - low) // width)) * width
        return np.asarray(
            np.arange(low, min(self.reducer_starts[last], self.ends[partition]), width) - start
        )

    def _group(self, reducer: int) -> tuple[int, int]:
        group = np.searchsorted(self.group_reducers, reducer, "right") - 1
        return int(self.group_reducers[group]), int(self.group_reducers[group + 1])


def spread_apart(images: Array, turns: Array, rng: np.random.Generator) -> Array:
    """A random order in which each image's copies lie evenly spaced, in the order of `turns`."""
    together = np.lexsort((turns, images))
    _, firsts, counts = np.unique(images[together], return_index=True, return_counts=True)
    rank = np.arange(len(images)) - np.repeat(firsts, counts)
    places = (rank + np.repeat(rng.random(len(counts)), counts)) / np.repeat(counts, counts)
    return np.asarray(together[np.argsort(places, kind="stable")])
