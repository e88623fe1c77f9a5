"""Some rows of the 0/1 matrix A of pairs × keywords, as CSR without values."""

from dataclasses import dataclass

import numpy as np

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, kernel, offsets_of, readonly
from equipoise.core.intrinsics import unsigned
from equipoise.pipeline.balancing.step import Vector


@dataclass(frozen=True)
class Block:
    """A pair that was dropped, or matched nothing, has an empty row."""

    indptr: Array
    indices: Array
    keywords: int

    def __len__(self) -> int:
        return len(self.indptr) - 1

    @property
    def lengths(self) -> Array:
        """The number of keywords that each pair matches."""
        return np.diff(self.indptr)

    def times(self, v: Vector) -> Vector:
        """`A v`."""
        if (v == 1).all():  # As in every first round.
            return self.lengths.astype(np.float64)
        out = np.empty(len(self))
        _times(*self._arrays(), readonly(v), out)
        return out

    def transposed_times(self, u: Array) -> Vector:
        """`Aᵀ u`."""
        out = np.zeros(self.keywords)
        _transposed_times(*self._arrays(), readonly(u.astype(np.float64, copy=False)), out)
        return out

    def counts(self) -> Vector:
        """How many rows have each keyword."""
        counts = np.zeros(self.keywords, np.int32)
        _count(readonly(self.indices), counts)
        return counts.astype(np.float64)

    def rarest(self, counts: Array) -> "Block":
        """Each row with only its rarest keyword; of equally rare ones, the first in the list."""
        indptr = offsets_of(self.lengths > 0)
        indices = np.empty(indptr[-1], np.int32)
        _rarest(*self._arrays(), readonly(counts), indices)
        return Block(indptr, indices, self.keywords)

    def _arrays(self) -> tuple[Array, Array]:
        return readonly(self.indptr), readonly(self.indices)


def stacked(blocks: list[Block]) -> Block:
    """Join blocks into one that has all their rows."""
    if len(blocks) == 1:
        return blocks[0]
    indptr = offsets_of(np.concatenate([block.lengths for block in blocks]))
    return Block(indptr, np.concatenate([block.indices for block in blocks]), blocks[0].keywords)


def interleaved(parts: list[tuple[Block, Array, int]], rows: int, keywords: int) -> Block:
    """Each part comes with the rows that it fills, and the number of its first keyword."""
    lengths = np.zeros(rows, np.int64)
    for part, own_rows, _ in parts:
        lengths[own_rows] = part.lengths
    indptr = offsets_of(lengths)
    indices = np.empty(indptr[-1], np.int32)
    for part, own_rows, first in parts:
        _place(*part._arrays(), indptr[own_rows], first, indices)
    return Block(indptr, indices, keywords)


@kernel
def _place(indptr: Array, indices: Array, starts: Array, first: int, out: Array) -> None:
    for row in range(len(starts)):
        source, start = unsigned(indptr[row]), unsigned(starts[row])
        for entry in range(unsigned(indptr[row + 1] - indptr[row])):
            out[start + entry] = indices[source + entry] + first


@kernel
def _times(indptr: Array, indices: Array, v: Array, out: Array) -> None:
    for row in range(len(out)):
        total = 0.0
        for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
            total += v[np.uint32(indices[entry])]
        out[row] = total


@kernel
def _transposed_times(indptr: Array, indices: Array, u: Array, out: Array) -> None:
    for row in range(len(u)):
        value = u[row]
        for entry in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
            out[np.uint32(indices[entry])] += value


@kernel
def _count(indices: Array, counts: Array) -> None:
    """Count each keyword. This is three times as fast as `np.bincount` or a product with ones."""
    for entry in range(len(indices)):
        counts[np.uint32(indices[entry])] += 1


@kernel
def _rarest(indptr: Array, indices: Array, counts: Array, out: Array) -> None:
    indices, filled = borrowed(indices), 0
    for row in range(len(indptr) - 1):
        if indptr[row] == indptr[row + 1]:
            continue
        best = indices[indptr[row]]
        for keyword in indices[indptr[row] : indptr[row + 1]]:
            if counts[keyword] < counts[best] or (
                counts[keyword] == counts[best] and keyword < best
            ):
                best = keyword
        out[filled] = best
        filled += 1
