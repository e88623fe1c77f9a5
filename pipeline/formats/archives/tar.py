"""WebDataset tars as pieces of a pool."""

import os
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.core.errors import quote
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.archives.grouping import Sample, group, key_of
from equipoise.pipeline.formats.archives.headers import TarIndex, list_members
from equipoise.pipeline.formats.archives.img2dataset import read_tar_metadata
from equipoise.pipeline.formats.archives.samples import COMPRESSED, Archive, read_samples
from equipoise.pipeline.formats.archives.uniform import read_uniform
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.piece import (
    GRAIN,
    TASK_BYTES,
    Notes,
    Piece,
    ReadOptions,
    Samples,
    append_members,
    with_offsets,
)
from equipoise.pipeline.formats.sources import content, foreign
from equipoise.pipeline.formats.sources.errors import changed
from equipoise.pipeline.formats.sources.ranges import read_ranges


@dataclass(frozen=True, kw_only=True)
class TarPiece(Piece):
    """A whole tar, or the bytes from `start` to `end` of a huge one."""

    start: int = 0
    end: int | None = None

    def read(self, options: ReadOptions, notes: Notes) -> Samples:
        url, is_whole = self.file.url, self.end is None
        if (
            options.tar_metadata
            and is_whole
            and (found := read_tar_metadata(self.file, options, notes))
        ):
            return found
        with content.local_content(self.file, self.start, self.end) as (descriptor, damage):
            listing = list_members(descriptor, self.start, None if self._is_last else self.end)
            is_damaged = damage or listing.problem
            if not is_damaged and (found := read_uniform(url, descriptor, listing, options, notes)):
                return found
            samples = group(listing.names)
            if is_damaged:
                notes.damage(url, str(damage or self._describe(listing)))
                _distrust_the_end(samples, listing)

            def read(numbers: Array) -> list[bytes | None]:
                try:
                    ranges = read_ranges(
                        descriptor, listing.offsets[numbers], listing.sizes[numbers]
                    )
                except EOFError:
                    raise changed(url) from None
                return list(ranges.to_pylist())

            archive = Archive(url, listing.offsets, listing.sizes, read)
            return read_samples(archive, samples, options, notes)

    def in_place(self, samples: pa.Table) -> bool:
        is_plain = not (storage.is_remote(self.file.url) or content.is_packed(self.file))
        return is_plain and not _has_compressed_images(samples)

    def unpack(self, samples: pa.Table, options: ReadOptions, scratch: IO[bytes]) -> pa.Array:
        shift = scratch.tell() - self.start
        # Any damage was reported by the scan, and lies beyond the samples that it kept.
        content.spool(self.file, scratch, self.start, self.end)
        members = one_array(samples["members"])
        members = with_offsets(members, members.values.field("offset").to_numpy() + shift)
        if not _has_compressed_images(samples):
            return members
        contents = (
            {
                each["extension"]: os.pread(scratch.fileno(), each["size"], each["offset"])
                for each in own
            }
            for own in members.to_pylist()
        )
        return append_members(map(images.with_image_inflated, contents), scratch)

    @property
    def _is_last(self) -> bool:
        return self.end in (None, self.file.size)

    def _describe(self, listing: TarIndex) -> str:
        if not listing.names:
            foreign.refuse(self.file.url, content.head(self.file))
        place = ""
        if listing.broken_name or listing.names:
            name = listing.broken_name or listing.names[-1]
            place = f" ({'in' if listing.broken_name else 'after'} {quote(name)})"
        return f"{self.file.url}, {listing.problem}{place}."


def _has_compressed_images(samples: pa.Table) -> bool:
    return COMPRESSED in samples.column_names and samples[COMPRESSED].null_count < len(samples)


def _distrust_the_end(samples: list[Sample], listing: TarIndex) -> None:
    """The sample that the damage falls in may have had more members."""
    last_name = listing.broken_name or (listing.names[-1] if listing.names else None)
    if last_name is None:
        return
    last = max(samples, key=lambda sample: max(sample.members.values()), default=None)
    if last is None or key_of(last.key) != key_of(last_name):
        last = next((each for each in samples if each.key == key_of(last_name)), None)
    if last is None:
        samples.append(last := Sample(key_of(last_name)))
    last.problem = "the file breaks off here, so the sample may be incomplete"


def is_huge(file: FileInfo) -> bool:
    """Check whether a tar is so large that several tasks should share it."""
    return file.size > 2 * TASK_BYTES


def tar_pieces(file: FileInfo) -> list[Piece]:
    """One piece, unless the tar is huge. A compressed stream can only be read from its start."""
    if not is_huge(file) or content.is_packed(file):
        return [TarPiece(file=file, cost=file.size / TASK_BYTES)]
    with content.local_content(file) as (descriptor, _):
        starts = _cuts(list_members(descriptor), int(TASK_BYTES * GRAIN))
    return [
        TarPiece(file=file, cost=(end - start) / TASK_BYTES, start=start, end=end)
        for start, end in zip(starts, [*starts[1:], file.size], strict=True)
    ]


def _cuts(listing: TarIndex, spacing: int) -> list[int]:
    """Offsets about `spacing` apart that part no member from its sample or its link target."""
    numbers = np.arange(len(listing.names))
    keys = pa.array(map(key_of, listing.names), pa.large_string()).dictionary_encode().indices
    first_of_key = np.unique(keys, return_index=True)[1][keys]
    holder = np.searchsorted(listing.header_offsets, listing.offsets) - 1
    spans = np.zeros(len(numbers) + 1, np.int64)
    for other in (first_of_key, holder):
        np.add.at(spans, np.minimum(numbers, other) + 1, 1)
        np.add.at(spans, np.maximum(numbers, other) + 1, -1)
    free = listing.header_offsets[np.cumsum(spans)[:-1] == 0]
    return [0, *free[np.flatnonzero(np.diff(free // spacing)) + 1].tolist()]
