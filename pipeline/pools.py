"""How the other jobs read a pool: as curation does, without knowing its formats."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.core.progress import log
from equipoise.pipeline import layout, limits
from equipoise.pipeline.formats.archives.tar import TarPiece
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.sources import content
from equipoise.pipeline.formats.sources.discovery import discover
from equipoise.pipeline.formats.sources.names import TAR
from equipoise.pipeline.reasons import Reason

# An offset and a size.
Span = tuple[int, int]


@dataclass(frozen=True)
class Sample:
    key: str
    captions: list[str | None]
    members: dict[str, Span]
    # Why the sample cannot be used, if it cannot.
    problem: str | None

    @property
    def image(self) -> Span:
        return next(self.members[name] for name in images.EXTENSIONS if name in self.members)


class _Notes(Notes):
    """A damaged sample is marked, and so can be counted. What a damaged file lost cannot."""

    def damage(self, source: str, problem: str) -> None:
        raise InputError(f"{problem} Repair it, or leave it out.")

    def damaged_sample(self, source: str, problem: str) -> None:
        pass


def find_shards(locations: Sequence[str]) -> list[FileInfo]:
    for folder in map(storage.absolute, locations[:1]):
        if storage.exists(f"{folder}/{layout.JOB}") and not storage.exists(
            f"{folder}/{layout.MANIFEST}"
        ):
            raise InputError(f"{folder} is an unfinished run. Run its `equipoise curate` again.")
    notes = _Notes()
    pool = discover(locations, notes)
    if others := [*pool.folders, *(file.url for file in pool.files if not TAR.search(file.url))]:
        raise InputError(f"{others[0]} is not a tar shard. `equipoise curate` makes shards of it.")
    for warning in notes.warnings:
        log.warning("%s", warning)
    return pool.files


def list_samples(shard: FileInfo, caption_field: str | None) -> list[Sample]:
    options = ReadOptions(caption=caption_field)
    table = TarPiece(file=shard, cost=0).read(options, _Notes()).table
    samples = []
    for row in table.select(["key", "caption", "members", "reason"]).to_pylist():
        members = {each["extension"]: (each["offset"], each["size"]) for each in row["members"]}
        problem = Reason(row["reason"]).label.replace("_", " ") if row["reason"] else None
        if any(size > limits.MEMBER_BYTES for _, size in members.values()):
            problem = f"a member is over {limits.show(limits.MEMBER_BYTES)}"
        samples.append(Sample(row["key"], row["caption"], members, problem))
    return samples


def read_spans(shard: FileInfo, spans: Sequence[Span]) -> Iterator[bytes]:
    """From object storage, the whole stretch that holds them is fetched in a few large reads."""
    if not spans:
        return
    stretch = () if content.is_packed(shard) else (min(spans)[0], max(map(sum, spans)))
    with content.local_content(shard, *stretch) as (descriptor, _):
        yield from (os.pread(descriptor, size, offset) for offset, size in spans)
