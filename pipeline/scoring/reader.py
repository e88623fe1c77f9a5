"""Reads the images and vectors of a part's pairs, in order and only once they are asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from equipoise.core.errors import InputError
from equipoise.core.files import arrow
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.pools.vectors import Vectors, lengths_of
from equipoise.pipeline.scoring.encoder import EncodedPart
from equipoise.pipeline.scoring.options import TOWERS, Tower

T = TypeVar("T")
Numbers = NDArray[np.int64]

_VECTORS_AT_ONCE = 4096


class NotEncodedError(Exception):
    """A scorer uses vectors that the job has not encoded yet."""

    def __init__(self, tower: Tower) -> None:
        super().__init__(tower)
        self.tower = tower


@dataclass(frozen=True)
class ListedPart:
    """A part of the pool, with all that a task needs to read it."""

    part: Part
    # The URL of the stored table of its pairs.
    listing: str
    # Of its first pair, in the pool.
    first_row: int
    # By tower, where the vectors were encoded and are not the pool's own.
    encoded: dict[Tower, EncodedPart]


class PartReader:
    """Reads some of a part's pairs. Positions count within `pairs`, and must never go back."""

    def __init__(self, source: ListedPart, chosen: slice | Numbers) -> None:
        """`chosen` picks among the pairs that have no problem."""
        listing = arrow.read_table(source.listing)
        self.source = source
        self.rows: Numbers = np.flatnonzero(listing["problem"].is_null())[chosen]
        self.pairs: pa.Table = listing.take(self.rows)
        self._images = _Stream(self._read_images)
        self._vectors = {tower: _Stream(self._vector_reader(tower)) for tower in TOWERS}

    def image_files(self, span: range) -> list[bytes]:
        """Read the bytes of these pairs' images."""
        return self._images.take(span)

    def vectors(self, tower: Tower, span: range) -> Vectors:
        """Read these pairs' vectors as they are stored, with NaN for any that was not encoded."""
        if not (self.source.part.towers or tower in self.source.encoded):
            raise NotEncodedError(tower)
        return np.array(self._vectors[tower].take(span))

    def image_ids(self, span: range, vectors: Vectors) -> Numbers:
        """Give each of these pairs a number that is equal for equal images."""
        if not (encoded := self.source.encoded.get("image")):
            return _checksums(vectors)
        places = np.searchsorted(encoded.rows, self.rows[span.start : span.stop])
        return np.append(encoded.image_ids, 0)[places]

    def finish(self) -> None:
        """Let each open file's reader end, since it checks only then that nothing changed."""
        self._images.finish()
        for stream in self._vectors.values():
            stream.finish()

    def _read_images(self, start: int) -> Iterator[bytes]:
        part = self.source.part
        lacking = [piece.file.url for piece in part.pieces if not piece.has_images]
        # In a pool that has images, the pairs without one are already left out.
        if lacking and (part.towers or not part.options.needs_images):
            raise InputError(f"{lacking[0]} has no images, and a scorer uses them.")
        return part.images(self.pairs.slice(start))

    def _vector_reader(self, tower: Tower) -> Callable[[int], Iterator[Vectors]]:
        def read(start: int) -> Iterator[Vectors]:
            if encoded := self.source.encoded.get(tower):
                return chain.from_iterable(_encoded_vectors(encoded, self.rows[start:]))
            own = self.source.part.vectors(self.pairs.slice(start), [TOWERS.index(tower)])
            return chain.from_iterable(vectors for (vectors,) in own)

        return read


class _Stream(Generic[T]):
    """The items of an iterator that is opened when the first of them is asked for."""

    def __init__(self, open_at: Callable[[int], Iterator[T]]) -> None:
        self._open_at, self._position = open_at, 0
        self._items: Iterator[T] | None = None

    def take(self, span: range) -> list[T]:
        if self._items is None:
            self._items, self._position = self._open_at(span.start), span.start
        skipped, self._position = span.start - self._position, span.stop
        return list(islice(self._items, skipped, skipped + len(span)))

    def finish(self) -> None:
        next(self._items or iter(()), None)


def _encoded_vectors(encoded: EncodedPart, rows: Numbers) -> Iterator[Vectors]:
    for group in np.split(rows, range(_VECTORS_AT_ONCE, len(rows), _VECTORS_AT_ONCE)):
        vectors = np.full((len(group), encoded.width), np.nan, np.float32)
        if (is_held := np.isin(group, encoded.rows)).any():
            ((held,),) = encoded.vectors([np.searchsorted(encoded.rows, group[is_held])])
            vectors[is_held] = held
        yield vectors


def normalised(vectors: Vectors) -> Vectors:
    """Scale each vector to length 1. One that is zero or not finite becomes NaN throughout."""
    return np.asarray(np.divide(vectors, lengths_of(vectors)[:, None]))


def _checksums(vectors: Vectors) -> Numbers:
    """Rounded vectors leave their low bits at 0, so a multiplication mixes the others in."""
    sums = np.ascontiguousarray(vectors).view(np.uint32).sum(axis=1, dtype=np.uint64)
    return np.asarray(sums * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(48), np.int64)
