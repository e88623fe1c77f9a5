"""Folders of `x.jpg` with `x.txt` or `x.json`, as pieces of a pool."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.errors import DamagedFileError, quote
from equipoise.core.files import text
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.archives.grouping import Sample
from equipoise.pipeline.formats.archives.loose import group_files
from equipoise.pipeline.formats.archives.samples import Archive, read_samples
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.piece import (
    GRAIN,
    TASK_BYTES,
    TASK_LOOSE_FILES,
    Notes,
    Piece,
    ReadOptions,
    Samples,
    append_members,
)
from equipoise.pipeline.formats.sources import zips
from equipoise.pipeline.formats.sources.content import read_files
from equipoise.pipeline.formats.sources.names import base_name


@dataclass(frozen=True, kw_only=True)
class FolderPiece(Piece):
    """Some samples of the folder `file.url`. A member's number and offset are its place here."""

    files: list[FileInfo]
    samples: list[Sample]
    # The folder's path within the pool, with a closing slash. It starts each key.
    prefix: str

    def read(self, options: ReadOptions, notes: Notes) -> Samples:
        def read(numbers: Array) -> list[bytes | None]:
            try:
                return list(read_files(self.files[number] for number in numbers.tolist()))
            except DamagedFileError as error:
                if len(numbers) > 1:
                    return [each for alone in numbers[:, None] for each in read(alone)]
                notes.damaged_sample(self.file.url, str(error))
                return [None]

        sizes = np.array([file.size for file in self.files], np.int64)
        name = "" if zips.is_zip(self.file.url) else base_name(self.file.url)
        archive = Archive(self.file.url, np.arange(len(sizes)), sizes, read, name)
        found = read_samples(archive, self.samples, options, notes)
        keys = pc.utf8_replace_slice(found.table["key"], 0, 0, self.prefix)
        return replace(found, table=found.table.drop_columns("key").add_column(0, "key", keys))

    def unpack(self, samples: pa.Table, options: ReadOptions, scratch: IO[bytes]) -> pa.Array:
        wanted = samples["members"].to_pylist()
        read = read_files(self.files[member["offset"]] for own in wanted for member in own)
        contents = ({member["extension"]: next(read) for member in own} for own in wanted)
        return append_members(map(images.with_image_inflated, contents), scratch)

    def unchanged(self) -> AbstractContextManager[None]:
        """Each file is checked as it is read."""
        return nullcontext()


def folder_pieces(
    folder: FileInfo, files: list[FileInfo], root: str, options: ReadOptions
) -> list[Piece]:
    """Cut a folder's samples into runs. Their keys are paths that start at `root`."""
    prefix = "" if options.former_keys else text.storable(f"{folder.url}/".removeprefix(f"{root}/"))
    named = [name for name in (options.caption, options.image) if name]
    pieces: list[Piece] = []
    run: list[FileInfo] = []
    samples, cost = [], 0.0
    grouped = group_files([text.storable(base_name(file.url)) for file in files], named)
    for sample in grouped:
        for extension, number in sample.members.items():
            sample.members[extension] = len(run)
            run.append(file := files[number])
            cost += max(file.size / TASK_BYTES, 1 / TASK_LOOSE_FILES)
            if file.size > limits.MEMBER_BYTES:
                limit = limits.show(limits.MEMBER_BYTES)
                sample.problem = f"{quote(base_name(file.url))} is over the limit of {limit}"
        samples.append(sample)
        if cost >= GRAIN or sample is grouped[-1]:
            pieces.append(
                FolderPiece(file=folder, cost=cost, files=run, samples=samples, prefix=prefix)
            )
            run, samples, cost = [], [], 0.0
    return pieces
