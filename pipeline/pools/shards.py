"""Samples of WebDataset shards with all of their members, as benchmarks need them."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.archives.tar import TarPiece
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.sources import content
from equipoise.pipeline.reasons import Reason

# An offset and a size.
Span = tuple[int, int]

_READ_ONE_BY_ONE, _WORTH_SPARING_BYTES = 48, 1 << 19


@dataclass(frozen=True)
class Sample:
    """One sample of a shard: its captions, and where its members lie."""

    key: str
    captions: list[str | None]
    members: dict[str, Span]
    # Why the sample cannot be used, if it cannot.
    problem: str | None

    @property
    def image(self) -> Span:
        return next(self.members[name] for name in images.EXTENSIONS if name in self.members)


class CountingNotes(Notes):
    """A damaged sample is marked, and so can be counted. What a damaged file lost cannot."""

    def damage(self, source: str, problem: str) -> None:
        if not self.skip_bad:
            raise InputError(f"{problem} Repair it, or leave it out.")
        super().damage(source, problem)

    def damaged_sample(self, source: str, problem: str) -> None:
        pass


def list_samples(shard: FileInfo, caption_field: str | None) -> list[Sample]:
    options = ReadOptions(caption=caption_field)
    table = TarPiece(file=shard, cost=0).read(options, CountingNotes()).table
    samples = []
    for row in table.select(["key", "caption", "members", "reason"]).to_pylist():
        members = {each["extension"]: (each["offset"], each["size"]) for each in row["members"]}
        problem = Reason(row["reason"]).label.replace("_", " ") if row["reason"] else None
        if any(size > limits.MEMBER_BYTES for _, size in members.values()):
            problem = f"a member is over {limits.show(limits.MEMBER_BYTES)}"
        captions = row["caption"] if isinstance(row["caption"], list) else [row["caption"]]
        samples.append(Sample(row["key"], captions, members, problem))
    return samples


def read_spans(shard: FileInfo, spans: Sequence[Span]) -> Iterator[bytes]:
    """From object storage, many are fetched as the whole stretch that holds them."""
    if not spans:
        return
    stretch = () if content.is_packed(shard) else (min(spans)[0], max(map(sum, spans)))
    between = stretch and stretch[1] - stretch[0] - sum(size for _, size in spans)
    if between and between > _WORTH_SPARING_BYTES and len(spans) <= _READ_ONE_BY_ONE:
        yield from (storage.read_bytes(shard.url, start, start + size) for start, size in spans)
        return
    with content.local_content(shard, *stretch) as (descriptor, _):
        yield from (os.pread(descriptor, size, offset) for offset, size in spans)
