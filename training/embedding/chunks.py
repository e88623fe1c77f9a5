"""Cuts the work of encoding into chunks that each take a few seconds.

A chunk is what a worker is given at once, what the cache stores as one segment, and what an
interrupted job loses. Encoders differ a thousandfold in speed, so its size follows the measured
time. It always holds whole batches, and the batches do not depend on that time, since an input's
vector is rounded differently in other company.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from equipoise.pipeline.pools.part import Part
from equipoise.training.embedding.encoding import IMAGE_BATCH, TEXT_BATCH
from equipoise.training.encoders.encoder import Tower

# A multiple of every batch size.
BLOCK_ITEMS = 1024
# The chunks that a worker holds at once. A GPU may encode one in less time than reading it takes.
IN_FLIGHT = {"cpu": 2, "cuda": 3}
_CHUNK_SECONDS = 4.0
# A compressed tar is read from its start for each chunk, so slow reading makes chunks longer.
_ENCODING_PER_READING = 5


@dataclass(frozen=True)
class Chunk:
    """The `span` of a block of one listing's rows, whose images or captions are to be encoded.

    Images are taken in the order of `block`, and captions from the shortest to the longest.
    """

    tower: Tower
    part: Part
    listing: str
    block: NDArray[np.intp]
    span: range

    def __len__(self) -> int:
        return len(self.span)


@dataclass(frozen=True)
class ChunkResult:
    """How long a chunk took, and why each image that did not decode failed, by its digest."""

    reading_seconds: float
    encoding_seconds: float
    failures: dict[bytes, str]


def blocks_of(tower: Tower, part: Part, listing: str, rows: NDArray[np.intp]) -> Iterator[Chunk]:
    """Cut a listing's rows into the largest chunks."""
    for start in range(0, len(rows), BLOCK_ITEMS):
        block = rows[start : start + BLOCK_ITEMS]
        yield Chunk(tower, part, listing, block, range(len(block)))


class ChunkSizer:
    """Starts each tower with chunks of one batch, and then follows the speed that it sees."""

    def __init__(self, device: str) -> None:
        self._batch = {"image": IMAGE_BATCH[device], "text": TEXT_BATCH[device]}
        self._size = dict(self._batch)
        # Of one worker, in the tower's latest chunk.
        self._seconds_per_item: dict[Tower, float] = {}

    def count_batches(self, blocks: list[Chunk]) -> int:
        """Count the batches in these blocks, which is the most workers that they can occupy."""
        return sum(-(-len(block) // self._batch[block.tower]) for block in blocks)

    def cut(self, blocks: list[Chunk]) -> Iterator[Chunk]:
        """Yield chunks that cover the blocks, sizing each when it is asked for."""
        for block in self._with_early_captions(blocks):
            rest = block.span
            while rest:
                size = self._size[block.tower]
                yield replace(block, span=rest[:size])
                rest = rest[size:]

    def record(self, chunk: Chunk, result: ChunkResult) -> None:
        """Size the tower's next chunks by the time that this one took."""
        batch = self._batch[chunk.tower]
        seconds = max(_CHUNK_SECONDS, _ENCODING_PER_READING * result.reading_seconds)
        items = len(chunk) * seconds / max(result.encoding_seconds, 1e-6)
        self._size[chunk.tower] = max(1, int(items / batch)) * batch
        spent = result.reading_seconds + result.encoding_seconds
        self._seconds_per_item[chunk.tower] = spent / len(chunk)

    def seconds_for(self, items: Mapping[Tower, int]) -> float | None:
        """Estimate one worker's time for these items, or None until each tower has been timed."""
        if any(count and tower not in self._seconds_per_item for tower, count in items.items()):
            return None
        return sum(items[tower] * each for tower, each in self._seconds_per_item.items())

    def _with_early_captions(self, blocks: list[Chunk]) -> list[Chunk]:
        """Move one batch of captions of middling length to the front, to learn their speed."""
        at = next((at for at, block in enumerate(blocks) if block.tower == "text"), 0)
        if not at:
            return blocks
        block, batch = blocks[at], self._batch["text"]
        start = len(block) // 2 // batch * batch
        spans = block.span[:start], block.span[start : start + batch], block.span[start + batch :]
        before, middle, after = (replace(block, span=span) for span in spans)
        return [middle, *blocks[:at], before, after, *blocks[at + 1 :]]
