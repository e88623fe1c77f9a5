"""Compares what the scan took from side tables with the tars, once those are fetched."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow, storage
from equipoise.pipeline.formats.archives.tar import TarPiece
from equipoise.pipeline.formats.pairs import read_pairs
from equipoise.pipeline.formats.piece import Notes, Piece, ReadOptions
from equipoise.pipeline.formats.sources import content
from equipoise.pipeline.stages.plan import Partition, Plan
from equipoise.pipeline.stages.scan import Scan


class StaleTableError(InputError):
    """Its argument is the tar. `curate` answers it by starting again from the tars alone."""


@dataclass(frozen=True, kw_only=True)
class _Fetched(TarPiece):
    def in_place(self) -> bool:
        return False


def check_the_rest(engine: Engine, plan: Plan, scan: Scan) -> None:
    """The tars that no shard drew on have counted toward the weights all the same."""
    numbers = sorted(scan.unchecked)
    files = storage.stat_each([_members_file(scan, number) for number in numbers])
    rest = [number for number, file in zip(numbers, files, strict=True) if not file]
    engine.map("check", _check, [(at, plan.partitions[at]) for at in rest], scan, plan.options)


def _check(job: tuple[int, Partition], scan: Scan, options: ReadOptions) -> None:
    with checked(*job, scan, options):
        pass


@contextmanager
def checked(
    number: int, pieces: Partition, scan: Scan, options: ReadOptions
) -> Iterator[Partition]:
    """The pieces, as local copies where they had to be fetched, to spare a second download."""
    if number not in scan.unchecked or storage.exists(_members_file(scan, number)):
        yield pieces
        return
    pairs, pieces = replace(scan, revised=None).read(number), list(pieces)
    piece_of, members = pairs["piece"].to_numpy(), []
    with tempfile.TemporaryDirectory(prefix="equipoise-") as folder:
        for at in np.unique(piece_of).tolist():
            own, piece = pairs.filter(piece_of == at), pieces[at]
            if isinstance(piece, TarPiece) and own["members"].null_count:
                pieces[at], own = _fetch(piece, f"{folder}/{at}.tar", own, options)
            members += own["members"].chunks
        arrow.write_table(
            _members_file(scan, number), pa.table({"members": pa.chunked_array(members)})
        )
        yield pieces


def with_members(scan: Scan, number: int) -> pa.Table:
    """A checked partition's pairs, in full."""
    pairs = scan.read(number)
    if number not in scan.unchecked:
        return pairs
    found = arrow.read_table(_members_file(scan, number))["members"]
    return pairs.drop_columns("members").append_column("members", found)


def _members_file(scan: Scan, number: int) -> str:
    return scan.stage.part(number, "members")


def _fetch(
    piece: TarPiece, path: str, guessed: pa.Table, options: ReadOptions
) -> tuple[Piece, pa.Table]:
    with piece.unchanged(), storage.explaining_full_disk(path), open(path, "wb") as file:
        content.spool(piece.file, file)
    copy = storage.stat(path)
    assert copy
    local, notes = _Fetched(file=copy, cost=piece.cost), Notes()
    try:
        found = read_pairs(local, options, notes, lacks_images=False)
    except InputError:
        raise StaleTableError(piece.file.url) from None

    def values(table: pa.Table, name: str) -> list[object]:
        return list(table[name].to_pylist()) if name in table.column_names else [None] * len(table)

    names = {*found.column_names, *guessed.column_names} - {"members", "piece"}
    if notes.warnings or any(values(found, name) != values(guessed, name) for name in names):
        raise StaleTableError(piece.file.url)
    return local, found
