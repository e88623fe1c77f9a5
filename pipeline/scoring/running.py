"""Calls scorers on the batches of a part, and leaves out the pairs that they cannot use."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray
from PIL import Image

from equipoise.core import pictures
from equipoise.core.errors import InputError, quote
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.options import Tower
from equipoise.pipeline.scoring.reader import Numbers, PartReader, normalised

# The column of the reason why a scorer gave a pair no values.
DROPPED = "dropped"
# Decoded, a batch of large photos would take gigabytes. So one with more bytes than this is split.
_IMAGE_BYTES_PER_BATCH = 16 << 20


T = TypeVar("T")


class _OnFirstUse(Generic[T]):
    """A cached property. Python 3.11's has one lock for all instances, so threads would queue."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: object, owner: type | None = None) -> T:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


class Interruption(BaseException):
    """Ends a scorer's call when its batch cannot give what it asks for.

    It is no `Exception`, so that the scorer's own `except` clauses let it pass.
    """


@dataclass(frozen=True)
class _Unusable:
    """Some pairs of the batch must be left out."""

    pairs: NDArray[np.bool_]
    reason: str


class _TooLarge:
    """The batch must be split."""


class _Block:
    """A run of pairs, whose images and vectors are loaded once for all scorers."""

    def __init__(self, reader: PartReader, span: range, is_shared: bool) -> None:
        self.reader, self.span, self._is_shared = reader, span, is_shared
        self.pairs = reader.pairs.slice(span.start, len(span))
        self._stored: dict[Tower, Vectors] = {}
        self._decoded: dict[int, Image.Image | None] = {}

    @_OnFirstUse
    def image_files(self) -> list[bytes]:
        return self.reader.image_files(self.span)

    def images(self, places: Numbers) -> list[Image.Image | None]:
        """Decode these images, or give None. Each caller gets its own, and so may change them."""
        if not self._is_kept:
            return self._decode(places.tolist())
        lacking = [at for at in places.tolist() if at not in self._decoded]
        self._decoded |= zip(lacking, self._decode(lacking), strict=True)
        return [image.copy() if (image := self._decoded[at]) else None for at in places.tolist()]

    def stored_vectors(self, tower: Tower) -> Vectors:
        if tower not in self._stored:
            self._stored[tower] = self.reader.vectors(tower, self.span)
        return self._stored[tower]

    def _decode(self, places: list[int]) -> list[Image.Image | None]:
        files = [self.image_files[at] for at in places]
        # One at a time, so that the pixels are still in the processor's cache when they are sent.
        decoded = [pictures.with_images([each], pictures.as_seen)[0] for each in files]
        may_skip = self.reader.source.part.options.skip_bad
        for at, each in zip(places, decoded, strict=True):
            if isinstance(each, pictures.DecoderCrashError) and not may_skip:
                source, key = (self.pairs[name][at].as_py() for name in ("source", "key"))
                raise InputError(
                    f"{source}, sample {quote(key)}: {each}. Remove it, or pass --skip-bad to go "
                    "on and count the loss."
                )
        return [each if isinstance(each, Image.Image) else None for each in decoded]

    @_OnFirstUse
    def _is_kept(self) -> bool:
        return self._is_shared and sum(map(len, self.image_files)) <= _IMAGE_BYTES_PER_BATCH


class LazyBatch:
    """The `PairBatch` that scorers are given: the pairs at some `places` of a block."""

    def __init__(self, block: _Block, places: Numbers) -> None:
        self._block, self._places = block, places
        # Why the scorer's call was interrupted, if it was.
        self.obstacle: _Unusable | _TooLarge | Exception | None = None
        self.has_given_vectors = False

    def __len__(self) -> int:
        return len(self._places)

    @_OnFirstUse
    def keys(self) -> list[str]:
        return self.column("key")

    @_OnFirstUse
    def captions(self) -> list[str]:
        if not self._block.reader.source.part.options.needs_captions:
            message = "A scorer uses captions, and the pool has none. Name them with --caption."
            self._interrupt(InputError(message))
        return self.column("caption")

    @_OnFirstUse
    def images(self) -> list[Image.Image]:
        try:
            size = sum(len(self._block.image_files[at]) for at in self._places)
            if len(self) > 1 and size > _IMAGE_BYTES_PER_BATCH:
                self._interrupt(_TooLarge())
            images = self._block.images(self._places)
        except Exception as error:
            self._interrupt(error)
        if not all(images):
            self._interrupt(_Unusable(np.array([each is None for each in images]), "bad_image"))
        return [each for each in images if each]

    @_OnFirstUse
    def image_vectors(self) -> Vectors:
        return self._vectors("image")

    @_OnFirstUse
    def text_vectors(self) -> Vectors:
        return self._vectors("text")

    @property
    def rows(self) -> Numbers:
        """The rows of the pairs in the pool."""
        reader = self._block.reader
        return reader.source.first_row + reader.rows[self._block.span.start + self._places]

    @property
    def image_ids(self) -> Numbers:
        """A number for each pair that is equal for equal images. Use `image_vectors` first."""
        block = self._block
        return block.reader.image_ids(block.span, block.stored_vectors("image"))[self._places]

    def column(self, name: str) -> list[str]:
        """Return the pairs' values in a column of text of the part's listing."""
        return list(self._block.pairs[name].take(self._places).to_pylist())

    def one_by_one(self) -> Iterator["LazyBatch"]:
        """Yield a new batch for each of the pairs."""
        return (LazyBatch(self._block, self._places[at : at + 1]) for at in range(len(self)))

    def _vectors(self, tower: Tower) -> Vectors:
        self.has_given_vectors = True
        try:
            vectors = normalised(self._block.stored_vectors(tower)[self._places])
        except Exception as error:
            self._interrupt(error)
        if (is_bad := np.isnan(vectors[:, 0])).any():
            reason = "bad_vector" if self._block.reader.source.part.towers else "bad_image"
            self._interrupt(_Unusable(is_bad, reason))
        return vectors

    def _interrupt(self, obstacle: _Unusable | _TooLarge | Exception) -> NoReturn:
        self.obstacle = self.obstacle or obstacle
        raise Interruption


# A scorer whose columns have been checked.
CheckedScorer = Callable[[LazyBatch], pl.DataFrame]


def run_scorers(
    scorers: Sequence[CheckedScorer], reader: PartReader, batch_size: int
) -> list[pl.DataFrame]:
    """Return each scorer's columns and `dropped`, with a row for each pair of the reader."""
    found: list[list[pl.DataFrame]] = [[] for _ in scorers]
    everything = range(len(reader.pairs))
    for start in everything[::batch_size]:
        block = _Block(reader, everything[start : start + batch_size], len(scorers) > 1)
        for scorer, own in zip(scorers, found, strict=True):
            own.append(_score(scorer, block, np.arange(len(block.span))))
    reader.finish()
    return [_stacked(own) for own in found]


def _score(scorer: CheckedScorer, block: _Block, places: Numbers) -> pl.DataFrame:
    batch = LazyBatch(block, places)
    try:
        columns = scorer(batch)
    except BaseException:
        if batch.obstacle is None:
            raise
    # A scorer may have caught the interruption, so the batch is asked and not the exception.
    match batch.obstacle:
        case None:
            return columns
        case _TooLarge():
            return _stacked([_score(scorer, block, half) for half in np.array_split(places, 2)])
        case _Unusable(is_left_out, reason):
            rest = [] if is_left_out.all() else [_score(scorer, block, places[~is_left_out])]
            left_out = pl.DataFrame({DROPPED: [reason] * int(is_left_out.sum())})
            order = np.argsort(is_left_out, kind="stable")
            return _stacked([*rest, left_out])[np.argsort(order)]
        case error:
            raise error


def _stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat([pl.DataFrame(schema={DROPPED: pl.String}), *frames], how="diagonal_relaxed")
