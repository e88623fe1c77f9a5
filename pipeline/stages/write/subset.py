"""Writes `subset.npy`: DataComp's sorted array of uids, one entry per copy."""

import binascii
import os
import string
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
import polars as pl
import pyarrow.compute as pc

from equipoise.core.compiled import Array, binary_as_rows
from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.sources.ranges import runs_within
from equipoise.pipeline.layout import SUBSET
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.sample import Drawn, read_copies

_UID_DIGITS = 32
_UID = np.dtype("u8,u8")
# A sorted run is rows of the uid's two halves and its copies.
_ROW_BYTES = 24
_HIGHEST_UID = [2**64 - 1] * 2
_ROWS_IN_MEMORY = 1 << 22
# The merge takes this many rows from each run at a time, so that it sorts within the CPU's cache.
_WINDOW_ROWS = 1 << 12


class _Window(NamedTuple):
    """The next rows of a sorted run. No row that follows them has a uid below `limit`."""

    rows: Array
    first: list[int]
    limit: list[int]


@dataclass(frozen=True)
class Subset:
    """The file `subset.npy`, where the job has written one."""

    url: str


class WriteSubset(Step):
    """Writes `subset.npy`, provided that every selected pair has a uid of 32 hex digits."""

    name, phase = "subset", "report"
    builds_on = "sample"

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, pairs, drawn = context.engine, context.pairs, context[Drawn]
        # The sorted uids lie beside the draw, and are pruned with it.
        draw, total = drawn.work, int(drawn.copies.sum())
        with_uid = draw.commit_range(
            engine,
            "uids",
            _sort_uids,
            len(pairs.partitions),
            draw,
            pairs,
            writes=draw.parts("uids"),
        )
        if 0 < sum(with_uid) < total:
            context.notes.warnings.append(
                f"{SUBSET} was not written: only {sum(with_uid):,} of {total:,} samples have a uid."
            )
        if sum(with_uid) == total:
            runs = [draw.part(number, "uids") for number, copies in enumerate(with_uid) if copies]
            url = f"{work.out}/{SUBSET}"
            work.commit_range(engine, "subset", _merge, 1, runs, url, total, writes=lambda _: [url])
            context.put(Subset(url))


def _sort_uids(number: int, draw: WorkFolder, pairs: Pairs) -> int:
    """Store a partition's selected uids in order, and count the samples that have one."""
    table = pairs.read(number, ["uid", "piece"])
    if "uid" not in table.column_names:
        return 0
    uids, copies = table["uid"], read_copies(draw, number)
    chosen = (copies > 0) & (pc.binary_length(uids).fill_null(0).to_numpy() == _UID_DIGITS)
    if not chosen.any():
        return 0
    digits, copies = binary_as_rows(uids.filter(chosen)), copies[chosen]
    try:
        decoded = binascii.unhexlify(digits.data)
    except binascii.Error:
        is_hex = np.isin(digits, list(string.hexdigits.encode())).all(axis=1)
        decoded, copies = bytes.fromhex(digits[is_hex].tobytes().decode()), copies[is_hex]
    rows = np.empty((len(copies), 3), "<u8")
    rows[:, :2], rows[:, 2] = np.frombuffer(decoded, ">u8").reshape(-1, 2), copies
    storage.write_bytes(draw.part(number, "uids"), _sorted(rows).tobytes())
    return int(copies.sum())


def _sorted(rows: Array) -> Array:
    """Sort rows by uid. Plain numbers sort fastest, so a key is a uid's top bits and its row."""
    place = np.uint64((1 << len(rows).bit_length()) - 1)
    numbers = np.sort(rows[:, 0] & ~place | np.arange(len(rows), dtype=np.uint64))
    rows = rows.take((numbers & place).view(np.int64), axis=0)
    ties = np.flatnonzero(numbers[1:] ^ numbers[:-1] <= place)
    is_tied = np.zeros(len(rows), np.bool_)
    is_tied[ties] = is_tied[ties + 1] = True
    tied = pl.DataFrame(rows[is_tied], schema=["high", "low", "copies"], orient="row")
    rows[is_tied] = tied.sort("high", "low").to_numpy()
    return np.asarray(rows)


def _merge(_: int, runs: list[str], url: str, total: int) -> None:
    with storage.scratch_file() as scratch, storage.atomic_writer(url) as out:
        bounds = [0]
        for run in runs:
            bounds.append(bounds[-1] + scratch.write(storage.read_bytes(run)) // _ROW_BYTES)
        scratch.flush()
        header = {"descr": _UID.descr, "fortran_order": False, "shape": (total,)}
        np.lib.format.write_array_header_1_0(out, header)
        for rows in _in_order(scratch, bounds):
            copies = rows[:, 2].astype(np.int64)
            for part in runs_within(copies, _ROWS_IN_MEMORY):
                out.write(np.repeat(rows[part, :2], copies[part], axis=0).data)


def _in_order(scratch: IO[bytes], bounds: list[int]) -> Iterator[Array]:
    """Merge the sorted runs a window at a time, in bounded memory."""
    cursors, ends = bounds[:-1], bounds[1:]
    size = max(min(_WINDOW_ROWS, _ROWS_IN_MEMORY // len(ends)), 1)

    def read_window(run: int) -> _Window:
        count = min(size, ends[run] - cursors[run])
        raw = os.pread(scratch.fileno(), count * _ROW_BYTES, cursors[run] * _ROW_BYTES)
        rows = np.frombuffer(raw, "<u8").reshape(-1, 3)
        is_last = cursors[run] + count == ends[run]
        return _Window(rows, _uid_of(rows[0]), _HIGHEST_UID if is_last else _uid_of(rows[-1]))

    windows = {run: read_window(run) for run, end in enumerate(ends) if cursors[run] < end}
    while windows:
        limit, taken = min(window.limit for window in windows.values()), []
        for run in [run for run, window in windows.items() if window.first <= limit]:
            rows = windows.pop(run).rows
            taken.append(rows[: bisect_right(rows, limit, key=_uid_of)])
            cursors[run] += len(taken[-1])
            if cursors[run] < ends[run]:
                windows[run] = read_window(run)
        yield _sorted(np.concatenate(taken))


def _uid_of(row: Array) -> list[int]:
    return list(row.tolist()[:2])
