"""Folders of `x.jpg` with `x.txt` or `x.json`, as pieces of a pool."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import groupby
from typing import IO

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import quote
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline import limits
from equipoise.pipeline.formats.archives.grouping import group, key_of
from equipoise.pipeline.formats.archives.samples import Archive, read_samples
from equipoise.pipeline.formats.piece import (
    GRAIN,
    TASK_BYTES,
    Notes,
    Piece,
    ReadOptions,
    Samples,
    append_members,
    noticing_change,
)

_TASK_LOOSE_FILES = 1 << 15


@dataclass(frozen=True, kw_only=True)
class FolderPiece(Piece):
    """Some files of the folder `file.url`. A member's offset is its place in these lists."""

    names: list[str]
    sizes: list[int]
    versions: list[str]

    def read(self, options: ReadOptions, notes: Notes) -> Samples:
        def read(numbers: Array) -> list[bytes]:
            return [self._content(number) for number in numbers.tolist()]

        samples = group(self.names)
        for sample in samples:
            for number in sample.members.values():
                if self.sizes[number] > limits.MEMBER_BYTES:
                    limit = limits.show(limits.MEMBER_BYTES)
                    sample.problem = f"{quote(self.names[number])} is over the limit of {limit}"
        archive = Archive(self.file.url, np.arange(len(self.names)), np.array(self.sizes), read)
        return read_samples(archive, samples, options, notes)

    def unpack(self, samples: pa.Table, options: ReadOptions, scratch: IO[bytes]) -> pa.Array:
        contents = (
            {member["extension"]: self._content(member["offset"]) for member in members}
            for members in samples["members"].to_pylist()
        )
        return append_members(contents, scratch)

    def unchanged(self) -> AbstractContextManager[None]:
        """Each file is checked as it is read."""
        return nullcontext()

    def _content(self, number: int) -> bytes:
        url = f"{self.file.url}/{self.names[number]}"
        if self.sizes[number] <= 0:
            return b""
        with noticing_change(FileInfo(url, self.sizes[number], self.versions[number])):
            return storage.read_bytes(url)


def folder_pieces(folder: FileInfo, files: list[FileInfo]) -> list[Piece]:
    """Runs of the folder's files that keep each sample together."""
    runs: list[list[FileInfo]] = [[]]
    costs = [0.0]
    by_key = sorted(files, key=lambda file: key_of(file.url))
    for _, sample in groupby(by_key, key=lambda file: key_of(file.url)):
        if costs[-1] >= GRAIN:
            runs.append([])
            costs.append(0.0)
        for file in sample:
            runs[-1].append(file)
            costs[-1] += max(file.size / TASK_BYTES, 1 / _TASK_LOOSE_FILES)
    return [
        FolderPiece(
            file=folder,
            cost=cost,
            names=[file.url.rpartition("/")[2] for file in run],
            sizes=[file.size for file in run],
            versions=[file.version for file in run],
        )
        for run, cost in zip(runs, costs, strict=True)
    ]
