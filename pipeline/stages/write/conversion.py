"""`--image-format` and `--max-side`: re-encodes the images that are not as asked already."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from equipoise.core.files.storage import FileInfo
from equipoise.core.pictures import UndecodableError, with_image
from equipoise.core.recoding import recoded
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.fields.images import EXTENSIONS
from equipoise.pipeline.formats.piece import append_members
from equipoise.pipeline.formats.sources.errors import noticing_change

# The column that says why a sample's image could not be converted.
UNCONVERTED = "unconverted"


@dataclass(frozen=True)
class Conversion:
    """What the written images must be. Without an `extension`, each keeps its own."""

    extension: str | None
    max_side: int | None

    @classmethod
    def of(cls, config: CurateConfig) -> "Conversion | None":
        """Return what the options ask for, or None if they leave the images alone."""
        is_asked = config.image_format or config.max_side
        return cls(config.image_format, config.max_side) if is_asked else None

    def apply(self, samples: pa.Table, scratch: IO[bytes]) -> pa.Table:
        """Convert the result of `locate_members`. All members are then in `scratch`."""
        problems: list[str | None] = []

        def converted() -> Iterator[dict[str, bytes]]:
            for sample in samples.to_pylist():
                members = _read_members(sample, scratch)
                problems.append(self._convert(members))
                yield members

        members = append_members(converted(), scratch)
        scratch.flush()
        for name, column in (("members", members), ("url", pa.nulls(len(samples), pa.binary()))):
            samples = samples.set_column(samples.column_names.index(name), name, column)
        return samples.append_column(UNCONVERTED, pa.array(problems, pa.string()))

    def _convert(self, members: dict[str, bytes]) -> str | None:
        """Replace a sample's image among its members, or else leave it and return the cause."""
        name, *others = (each for each in EXTENSIONS if each in members)
        extension = self.extension or name
        try:
            content = with_image(members[name], recoded, extension, self.max_side)
        except UndecodableError as error:
            return str(error)
        original = members.pop(name)
        # Under its new name, the image must not lose its place to a mask or the like.
        for other in others if extension != name else ():
            aside = f"original.{other}"
            while aside in members:
                aside = f"original.{aside}"
            members[aside] = members.pop(other)
        members[extension] = content or original
        return None


def _read_members(sample: dict[str, Any], scratch: IO[bytes]) -> dict[str, bytes]:
    def read(descriptor: int) -> dict[str, bytes]:
        return {
            each["extension"]: os.pread(descriptor, each["size"], each["offset"])
            for each in sample["members"]
        }

    if sample["url"] is None:
        return read(scratch.fileno())
    file = FileInfo(os.fsdecode(sample["url"]), sample["size"], sample["version"])
    with noticing_change(file), open(file.url, "rb", 0) as opened:
        return read(opened.fileno())
