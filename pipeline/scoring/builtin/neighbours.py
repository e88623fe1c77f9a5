"""The highest cosine of each image to an earlier one, approximately, with faiss.

k-means cuts the space into cells that one task can hold. An image goes to its two nearest, so that
close images on both sides of a border still meet. Candidates are found on the principal
components, and their cosines are then taken on the whole vectors.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, TypeVarTuple

import numpy as np
from threadpoolctl import threadpool_limits

from equipoise.core.compiled import Array
from equipoise.core.isolation import isolated
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.builtin.heads import LinearHead, unit

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

NO_NEIGHBOUR = -1.0
CELL_BYTES = 128 << 20

_CELLS_OF_AN_IMAGE = 2
_SAMPLE_PER_CENTRE = 8
_EXACT_UP_TO = 8192
_STEP = 256
_LIST_LENGTH, _LISTS_PROBED, _CANDIDATES = 128, 3, 2
# On macOS, faiss and torch each bring an OpenMP runtime, and a process that loads both crashes.
_FAISS_APART = sys.platform == "darwin"


@dataclass(frozen=True)
class Cells:
    """A k-means partition of the image vectors, on their principal components."""

    head: LinearHead
    centres: Vectors

    @classmethod
    def fit(cls, sample: Vectors, head: LinearHead, images: int) -> "Cells":
        """Fit enough cells for a pool of this many images, which are sent as float16."""
        count = -(-_CELLS_OF_AN_IMAGE * images * sample.shape[1] * 2 // CELL_BYTES)
        count = min(count, len(sample) // _SAMPLE_PER_CENTRE)
        points = head.project(sample)
        if count <= _CELLS_OF_AN_IMAGE:
            return cls(head, points.mean(0, keepdims=True))
        return cls(head, _with_faiss(_centres, points, count))

    def of(self, images: Vectors) -> Array:
        """Return the cells of each image, one row to an image."""
        if len(self.centres) == 1:
            return np.zeros((len(images), 1), np.int64)
        # Not with faiss, since this runs for each batch, and in a process that may hold torch.
        distances = (self.centres**2).sum(1) - 2 * self.head.project(images) @ self.centres.T
        return np.argpartition(distances, range(_CELLS_OF_AN_IMAGE), 1)[:, :_CELLS_OF_AN_IMAGE]

    def nearest_earlier(self, images: Array) -> Vectors:
        """Find each image's highest cosine to an earlier one, among the images of one cell."""
        if len(images) > _EXACT_UP_TO:
            return _with_faiss(self._search, images, True)
        return self._search(images, False)

    def _search(self, images: Array, with_index: bool) -> Vectors:
        index = self._empty_index(images) if with_index else None
        images = images if index else unit(images.astype(np.float32))
        nearest = np.empty(len(images), np.float32)
        for start in range(0, len(images), _STEP):
            own = unit(images[start : start + _STEP].astype(np.float32))
            best = np.where(np.tri(len(own), k=-1, dtype=bool), own @ own.T, NO_NEIGHBOUR).max(1)
            if index:
                points = self.head.project(own)
                found = index.search(points, _CANDIDATES)[1]
                others = unit(images[found.ravel()].astype(np.float32)).reshape(*found.shape, -1)
                cosines = np.where(found < 0, NO_NEIGHBOUR, np.einsum("ij,ikj->ik", own, others))
                index.add(points)
            else:
                cosines = own @ images[:start].T
            nearest[start : start + _STEP] = np.maximum(best, cosines.max(1, initial=NO_NEIGHBOUR))
        return np.minimum(nearest, 1)

    def _empty_index(self, images: Array) -> Any:
        import faiss

        sample = images[:: _LIST_LENGTH // (2 * _SAMPLE_PER_CENTRE)].astype(np.float32)
        centres = _centres(self.head.project(sample), len(images) // _LIST_LENGTH)
        lists = faiss.IndexFlatL2(centres.shape[1])
        lists.add(centres)
        index = faiss.IndexIVFFlat(lists, centres.shape[1], len(centres))
        # The cap keeps the time linear even if most of the cell falls into one list.
        index.nprobe, index.max_codes = _LISTS_PROBED, 3 * _LISTS_PROBED * _LIST_LENGTH
        return index


def _with_faiss(function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    if _FAISS_APART:
        return isolated(_on_one_core, function, *arguments)
    return _on_one_core(function, *arguments)


def _on_one_core(function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    # The limit holds only for libraries that are loaded before it is set.
    import faiss  # noqa: F401

    with threadpool_limits(1):
        return function(*arguments)


def _centres(points: Vectors, count: int) -> Vectors:
    import faiss

    means = faiss.Kmeans(points.shape[1], count, niter=8, seed=0, min_points_per_centroid=1)
    means.train(points)
    return np.asarray(means.centroids)
