"""One encoder's vectors, found by the digest of what was encoded.

The cache is a set of segments that never change: `NAME.vectors` holds float32 rows, and
`NAME.keys`, written after it, their digests. Jobs can therefore share it without a lock.
"""

import hashlib
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from equipoise.core.errors import JobError
from equipoise.core.execution.session import is_connected, is_embedded
from equipoise.core.files import storage
from equipoise.pipeline.pools.vectors import Vectors as Vectors

Digests = NDArray[np.bytes_]

DIGEST = np.dtype("S16")
_LAYOUT = "v1"
# Reading through a gap of this size costs less than another request.
_GAP_BYTES = 1 << 20
_READERS = 16


def digests_of(contents: Iterable[bytes | memoryview]) -> Digests:
    """Compute the key in the cache of each image or caption."""
    return np.array([hashlib.sha256(each).digest()[: DIGEST.itemsize] for each in contents], DIGEST)


def user_cache() -> str:
    """Return the folder of the cache on this machine."""
    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return storage.absolute(os.environ.get("EQUIPOISE_CACHE") or f"{home}/equipoise")


def cache_folder(named: str | None, out: str) -> str:
    """Choose the cache: the user's own, or else one in the output, which every worker reaches.

    The nodes of a cluster share no home folder, and a container may have none to write to.
    """
    if named:
        return storage.absolute(named)
    is_local = is_embedded() or not is_connected()
    if "EQUIPOISE_CACHE" in os.environ or (is_local and _can_write(user_cache())):
        return user_cache()
    return f"{out}/cache"


def _can_write(folder: str) -> bool:
    """Say whether the folder can be written to or made. A `~` in it is a home that is unknown."""
    path = Path(folder)
    nearest = next(each for each in (path, *path.parents) if os.path.exists(each))
    return "~" not in path.parts and os.access(nearest, os.W_OK)


@dataclass(frozen=True)
class Places:
    """Where some vectors are stored, in the order in which they were asked for."""

    segments: list[str]
    segment: NDArray[np.intp]
    row: NDArray[np.int32]
    width: int

    def read(self) -> Vectors:
        """Read the vectors from their segments."""
        vectors = np.empty((len(self.row), self.width), np.float32)
        size = self.width * vectors.itemsize
        order = np.lexsort((self.row, self.segment))
        apart = (np.diff(self.segment[order]) != 0) | (np.diff(self.row[order]) > _GAP_BYTES / size)

        def read_span(wanted: NDArray[np.intp]) -> None:
            rows, url = self.row[wanted], self.segments[self.segment[wanted[0]]]
            span = storage.read_exactly(url, int(rows[0]) * size, (int(rows[-1]) + 1) * size)
            vectors[wanted] = np.frombuffer(span, "<f4").reshape(-1, self.width)[rows - rows[0]]

        with ThreadPoolExecutor(_READERS) as readers:
            list(readers.map(read_span, np.split(order, np.flatnonzero(apart) + 1)))
        return vectors


@dataclass(frozen=True)
class Contents:
    """What a cache held when it was listed, sorted by digest."""

    digests: Digests
    places: Places

    def holds(self, digests: Digests) -> NDArray[np.bool_]:
        """Mark the digests that have a vector."""
        after = np.searchsorted(self.digests, digests, side="right")
        held: NDArray[np.bool_] = after > np.searchsorted(self.digests, digests)
        return held

    def locate(self, digests: Digests) -> Places:
        """Find where the vectors of these digests are stored."""
        if not self.holds(digests).all():
            raise JobError("The cache lost vectors while in use. Run the same command again.")
        found, stored = np.searchsorted(self.digests, digests), self.places
        used, segment = np.unique(stored.segment[found], return_inverse=True)
        segments = [stored.segments[each] for each in used]
        return Places(segments, segment, stored.row[found], stored.width)


@dataclass(frozen=True)
class VectorCache:
    """The stored vectors of one encoder, found by the digest of their input."""

    root: str
    fingerprint: str

    @property
    def folder(self) -> str:
        """The folder of this encoder's segments."""
        return f"{self.root}/{_LAYOUT}/{self.fingerprint}"

    def add(self, digests: Digests, vectors: Vectors) -> None:
        """Store vectors as a new segment."""
        if len(digests):
            stem = self._stem(digests.tobytes())
            storage.write_bytes(f"{stem}.vectors", vectors.astype("<f4").tobytes())
            storage.write_bytes(f"{stem}.keys", digests.tobytes())

    def contents(self) -> Contents:
        """List the complete segments, and read their keys."""
        sizes = {file.url: file.size for file in storage.walk(self.folder)}
        urls = [url for url in sizes if url.endswith(".keys")]
        with ThreadPoolExecutor(_READERS) as readers:
            stored = dict(zip(urls, readers.map(storage.read_bytes, urls), strict=True))
        # A cache may be pruned by hand at any time; half a segment is no segment.
        widths = {
            stem: sizes.get(f"{stem}.vectors", 0) / 4 / (len(keys) / DIGEST.itemsize)
            for url, keys in stored.items()
            if keys and url == f"{(stem := self._stem(keys))}.keys"
        }
        width = int(max(widths.values(), default=0))
        stems = [stem for stem in widths if widths[stem] == width > 0]
        keys = [stored[f"{stem}.keys"] for stem in stems]
        digests = np.frombuffer(b"".join(keys), DIGEST)
        counts = np.array([len(each) // DIGEST.itemsize for each in keys], np.intp)
        order = np.argsort(digests, kind="stable")
        segment = np.repeat(np.arange(len(stems)), counts)[order]
        row = (order - (np.cumsum(counts) - counts)[segment]).astype(np.int32)
        segments = [f"{stem}.vectors" for stem in stems]
        return Contents(digests[order], Places(segments, segment, row, width))

    def _stem(self, keys: bytes) -> str:
        return f"{self.folder}/{hashlib.sha256(keys).hexdigest()[:32]}"
