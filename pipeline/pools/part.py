"""Some consecutive pairs of a pool, for one task to read."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.core.errors import InputError
from equipoise.core.files import arrow, storage
from equipoise.core.files.text import storable
from equipoise.pipeline.formats.archives.tar import TarPiece
from equipoise.pipeline.formats.fields import images, kept
from equipoise.pipeline.formats.piece import Piece, ReadOptions
from equipoise.pipeline.formats.tables.table import TablePiece
from equipoise.pipeline.formats.vectors.arrays import BATCH_ROWS
from equipoise.pipeline.formats.vectors.finding import Tower
from equipoise.pipeline.pools.shards import CountingNotes, read_spans
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.read.scan import read_partition


@dataclass(frozen=True)
class Part:
    """The share of a pool that one task reads."""

    pieces: list[Piece]
    options: ReadOptions
    # By file, where the pool's own vectors are used instead of its images.
    towers: dict[str, tuple[Tower, ...]]
    # Where a run stands for its pool: the run's table of these pairs, with their copies.
    samples: str | None = None

    @property
    def widths(self) -> tuple[int, ...]:
        """The widths of the pool's own image and text vectors, if those are used."""
        return tuple(tower.width for tower in next(iter(self.towers.values()), ()))

    def pairs(self, *, with_urls: bool = False) -> pa.Table:
        """Read `source`, `key`, `uid`, `caption` and `problem`, among columns that only we use.

        `with_urls` adds the `url` in each pair's metadata.
        """
        notes = CountingNotes(self.options.skip_bad)
        options = replace(self.options, kept=("url",)) if with_urls else self.options
        needs_images = options.needs_images and not self.towers
        pairs = read_partition(self.pieces, options, notes, needs_images)
        if with_urls:
            urls = kept.conformed(pairs, pa.field(f"{kept.PREFIX}url", pa.large_string()))
            own = [name for name in pairs.column_names if not name.startswith(kept.PREFIX)]
            pairs = pairs.select(own).append_column("url", urls)
        if self.samples:
            # Not by key, which an earlier release may have spelt differently.
            drawn = arrow.read_parquet(self.samples, ["caption", "copies"])
            if not one_array(pairs["caption"]).equals(one_array(drawn["caption"].to_arrow())):
                raise InputError(f"{self.samples} no longer fits its pool. Curate it again.")
            pairs = pairs.take(np.repeat(np.arange(len(pairs)), drawn["copies"]))
        if "uid" not in pairs.column_names:
            pairs = pairs.append_column("uid", pa.nulls(len(pairs), pa.large_string()))
        # Given its vectors, a pair needs no image.
        harmless = [Reason.NONE] + [Reason.NO_IMAGE] * bool(self.towers)
        if not options.needs_captions:
            harmless += [Reason.NO_CAPTION, Reason.EMPTY_CAPTION]
        problems = pa.array([None if each in harmless else each.label for each in Reason])
        sources = pa.array([storable(piece.file.url) for piece in self.pieces], pa.large_string())
        pairs = pairs.append_column("problem", problems.take(pairs["reason"]))
        return pairs.append_column("source", sources.take(pairs["piece"]))

    def images(self, pairs: pa.Table) -> Iterator[bytes]:
        """The image of each of these pairs, which are in order and have no problem."""
        for piece, own in self._by_piece(pairs):
            _, firsts, counts = np.unique(own["item"], return_index=True, return_counts=True)
            with piece.unchanged():
                for content, count in zip(
                    self._images(piece, own.take(firsts)), counts, strict=True
                ):
                    yield from [content] * count

    def vectors(
        self, pairs: pa.Table, sides: Sequence[int] = (0, 1)
    ) -> Iterator[tuple[Array, ...]]:
        """Yield the vectors of these pairs, which are in order, batch by batch.

        Side 0 is that of the images, and side 1 that of the texts.
        """
        for piece, own in self._by_piece(pairs):
            assert isinstance(piece, TablePiece)
            rows = own["item"].to_numpy()
            sizes = np.diff([*range(0, len(rows), BATCH_ROWS), len(rows)]).tolist()
            chosen = (self.towers[piece.file.url][side] for side in sides)
            towers = (each.batches(piece, self.options, rows) for each in chosen)
            yield from zip(*(in_sizes(each, sizes) for each in towers), strict=True)

    def _by_piece(self, pairs: pa.Table) -> Iterator[tuple[Piece, pa.Table]]:
        found = np.unique(pairs["piece"].to_numpy(), return_index=True, return_counts=True)
        for number, first, count in zip(*found, strict=True):
            yield self.pieces[number], pairs.slice(first, count)

    def _images(self, piece: Piece, samples: pa.Table) -> Iterator[bytes]:
        if isinstance(piece, TarPiece):
            yield from map(
                images.inflated, read_spans(piece.file, _image_spans(samples["members"]))
            )
            return
        with storage.scratch_file() as scratch:
            spans = _image_spans(piece.unpack(samples, self.options, scratch))
            scratch.flush()
            yield from (os.pread(scratch.fileno(), size, offset) for offset, size in spans)


def _image_spans(members: pa.Array) -> list[tuple[int, int]]:
    spans = []
    for own in members.to_pylist():
        named = {each["extension"]: (each["offset"], each["size"]) for each in own}
        spans.append(next(named[name] for name in images.EXTENSIONS if name in named))
    return spans


def in_sizes(batches: Iterator[Array], sizes: list[int]) -> Iterator[Array]:
    """The same rows, as float32, in batches of these sizes."""
    held: list[Array] = []
    for size in sizes:
        while sum(map(len, held)) < size:
            held.append(next(batches))
        rows = held[0] if len(held) == 1 else np.concatenate(held)
        held = [rows[size:]] if len(rows) > size else []
        yield rows[:size].astype(np.float32, copy=False)
    # A reader checks, as it ends, that its file did not change.
    next(batches, None)
