"""The stream of training pairs.

The batch of a step depends only on the pairs, the seed and the step. Every worker follows the same
stream and encodes its share of each batch, so none can run out before another, and a run can resume
with any number of workers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import count

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from equipoise.training.features import Features

# Pairs are shuffled among as many parts as fit in this much memory.
WINDOW_BYTES = 1 << 30
MAX_HELD_OUT_PAIRS = 5000

# Columns: the part, the row in it, and the image's id.
Rows = NDArray[np.int64]


@dataclass(frozen=True)
class Batch:
    images: Tensor
    texts: Tensor
    image_ids: Tensor


@dataclass(frozen=True)
class Selection:
    """Which pairs of some features to train on."""

    features: Features
    # Images are held out by their content, so copies and further captions go with them.
    holdout: float = 0.0
    # How often each pair is taken; by default, once.
    copies: NDArray[np.int32] | None = None


class TrainingPairs:
    """Reads a selection, holding the vectors of one window of parts at a time."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.features = selection, selection.features
        sizes = self.features.part_sizes
        part_bytes = 4 * max(sizes) * (self.features.image_width + self.features.text_width)
        self._window = max(1, WINDOW_BYTES // part_bytes)
        self._starts = np.cumsum([0, *sizes])
        self._vectors = lru_cache(self._window)(self.features.vectors)
        self._image_ids: Callable[[int], NDArray[np.int64]] = cache(
            lambda part: selection.features.pairs(part)["image_id"].to_numpy()
        )

    @cached_property
    def size(self) -> int:
        if not self.selection.holdout and self.selection.copies is None:
            return sum(self.features.part_sizes)
        return sum(len(self._rows(part)) for part in range(len(self.features.part_sizes)))

    def stream(self, batch_size: int, seed: int) -> Iterator[Rows]:
        """Batches without end. An epoch takes each pair once; what is left opens the next."""
        waiting: Rows = np.empty((0, 3), np.int64)
        for epoch in count():
            for rows in self._windows(np.random.default_rng([seed, epoch])):
                waiting = np.concatenate([waiting, rows])
                while len(waiting) >= batch_size:
                    yield waiting[:batch_size]
                    waiting = waiting[batch_size:]

    def sample(self, size: int, seed: int) -> Batch:
        """Up to `size` training pairs, drawn evenly from all parts."""
        generator = np.random.default_rng(seed)
        wanted = np.sort(generator.choice(self.size, min(size, self.size), replace=False))
        chosen, start = [], 0
        for part in range(len(self.features.part_sizes)):
            rows = self._rows(part)
            chosen.append(rows[wanted[(wanted >= start) & (wanted < start + len(rows))] - start])
            start += len(rows)
        return self.read(np.concatenate(chosen))

    def held_out(self) -> Batch:
        """The held-out pairs; of very many, those of the images with the lowest ids."""
        parts = range(len(self.features.part_sizes))
        rows = np.concatenate([self._rows(part, held_out=True) for part in parts])
        return self.read(rows[np.argsort(rows[:, 2], kind="stable")[:MAX_HELD_OUT_PAIRS]])

    def read(self, rows: Rows) -> Batch:
        images = torch.empty(len(rows), self.features.image_width)
        texts = torch.empty(len(rows), self.features.text_width)
        # In order of first use, so that the end of one window does not evict the next.
        for part in dict.fromkeys(rows[:, 0].tolist()):
            here = np.flatnonzero(rows[:, 0] == part)
            for batch, stored in zip((images, texts), self._vectors(part), strict=True):
                batch.numpy()[here] = stored.numpy()[rows[here, 1]]
        return Batch(images, texts, torch.tensor(rows[:, 2]))

    def _windows(self, generator: np.random.Generator) -> Iterator[Rows]:
        parts = generator.permutation(len(self.features.part_sizes))
        for window in np.array_split(parts, -(-len(parts) // self._window)):
            rows = np.concatenate([self._rows(int(part)) for part in window])
            yield rows[generator.permutation(len(rows))]

    def _rows(self, part: int, held_out: bool = False) -> Rows:
        ids = self._image_ids(part)
        copies = ((ids < self.selection.holdout * 2.0**63) == held_out).astype(np.int32)
        if self.selection.copies is not None and not held_out:
            copies *= self.selection.copies[self._starts[part] : self._starts[part + 1]]
        rows = np.repeat(np.arange(len(ids)), copies)
        return np.column_stack([np.full_like(rows, part), rows, ids[rows]])
