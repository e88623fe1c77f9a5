"""Which copy goes to which shard, and where in it, without ever listing all copies.

The partitions, in random order, lay their copies in a line, those of one image side by side. The
line is cut into stretches, and each stretch is dealt like cards to its own group of shards. So
sizes differ by at most one, an image's copies go to different shards, and each shard mixes many
partitions while reading from a bounded number.
"""

from dataclasses import dataclass

import numpy as np

from equipoise.pipeline.compiled import Array, offsets_of

_PARTITIONS_PER_GROUP = 64
_LEAST_SHARDS_PER_GROUP = 8


@dataclass(frozen=True)
class Deal:
    """A hand is a shard's place in the dealing; `shard_numbers` scatters the groups."""

    starts: Array
    ends: Array
    group_hands: Array
    hand_starts: Array
    shard_numbers: Array

    @classmethod
    def of(cls, copies: Array, shard_size: int, rng: np.random.Generator) -> "Deal":
        """`copies` is the number in each partition."""
        order = rng.permutation(len(copies))
        starts = np.empty(len(copies), np.int64)
        starts[order] = offsets_of(copies[order])[:-1]
        total = int(copies.sum())
        hands = -(-total // shard_size)
        sizes = total // hands + (np.arange(hands) < total % hands)
        groups = max(1, min(len(copies) // _PARTITIONS_PER_GROUP, hands // _LEAST_SHARDS_PER_GROUP))
        group_hands = np.arange(groups + 1) * hands // groups
        return cls(starts, starts + copies, group_hands, offsets_of(sizes), rng.permutation(hands))

    @property
    def shard_sizes(self) -> Array:
        return np.diff(self.hand_starts)[np.argsort(self.shard_numbers)]

    def hands_of(self, partition: int) -> range:
        """The hands that the partition may contribute to."""
        group_starts = self.hand_starts[self.group_hands]
        first = np.searchsorted(group_starts, self.starts[partition], "right") - 1
        last = np.searchsorted(group_starts, self.ends[partition], "left")
        return range(self.group_hands[first], self.group_hands[last])

    def partitions_of(self, hand: int) -> Array:
        low, high = self.hand_starts[list(self._group(hand))]
        return np.flatnonzero((self.starts < high) & (self.ends > low) & (self.ends > self.starts))

    def dealt(self, partition: int, hand: int) -> Array:
        """The places, in the partition's own line of copies, that go to the hand."""
        first, last = self._group(hand)
        start, width = self.starts[partition], last - first
        low = self.hand_starts[first] + hand - first
        low += max(0, -(-(start - low) // width)) * width
        return np.asarray(
            np.arange(low, min(self.hand_starts[last], self.ends[partition]), width) - start
        )

    def _group(self, hand: int) -> tuple[int, int]:
        group = np.searchsorted(self.group_hands, hand, "right") - 1
        return int(self.group_hands[group]), int(self.group_hands[group + 1])


def spread_apart(images: Array, turns: Array, rng: np.random.Generator) -> Array:
    """A random order in which each image's copies lie evenly spaced, in the order of `turns`."""
    together = np.lexsort((turns, images))
    _, firsts, counts = np.unique(images[together], return_index=True, return_counts=True)
    rank = np.arange(len(images)) - np.repeat(firsts, counts)
    places = (rank + np.repeat(rng.random(len(counts)), counts)) / np.repeat(counts, counts)
    return np.asarray(together[np.argsort(places, kind="stable")])
