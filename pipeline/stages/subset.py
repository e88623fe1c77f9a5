"""Writes `subset.npy`: DataComp's sorted array of uids, one entry per copy."""

import binascii
import os
import string
from bisect import bisect_right
from collections.abc import Iterator
from typing import IO

import numpy as np
import polars as pl
import pyarrow.compute as pc

from equipoise.core.compiled import Array, binary_as_rows
from equipoise.core.execution.engine import Engine
from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.sources.ranges import runs_within
from equipoise.pipeline.layout import SUBSET
from equipoise.pipeline.stages.sample import Drawn, read_draw
from equipoise.pipeline.stages.scan import Scan

_UID_DIGITS = 32
_UID = np.dtype("u8,u8")
# A sorted run is rows of the uid's two halves and its copies.
_ROW_BYTES = 24
_ROWS_IN_MEMORY = 1 << 22


def write_subset(engine: Engine, drawn: Drawn, scan: Scan, notes: Notes) -> bool:
    """Whether there is one: every selected pair must have a uid of 32 hex digits."""
    stage, total = drawn.stage, int(drawn.copies.sum())
    with_uid = stage.commit_each(
        engine,
        "uids",
        _sort_uids,
        scan.partitions,
        stage,
        scan,
        writes=lambda number: [stage.part(number, "uids")],
    )
    if 0 < sum(with_uid) < total:
        notes.warnings.append(
            f"{SUBSET} was not written: only {sum(with_uid):,} of {total:,} samples have a uid."
        )
    if sum(with_uid) < total:
        return False
    runs = [stage.part(number, "uids") for number, copies in enumerate(with_uid) if copies]
    url = f"{stage.out}/{SUBSET}"
    stage.commit_each(engine, "subset", _merge, [runs], url, total, writes=lambda _: [url])
    return True


def _sort_uids(number: int, _: int, stage: WorkFolder, scan: Scan) -> int:
    pairs = scan.read(number, ["uid", "reason"])
    if "uid" not in pairs.column_names:
        return 0
    uids, copies = pairs["uid"], read_draw(stage, number)[0]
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
    storage.write_bytes(stage.part(number, "uids"), _sorted(rows).tobytes())
    return int(copies.sum())


def _sorted(rows: Array) -> Array:
    """Sorting plain numbers is much the fastest, so each is a uid's first bits and its place."""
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
    """Merges the sorted runs a window at a time, in bounded memory."""
    cursors, ends = bounds[:-1], bounds[1:]
    window = max(_ROWS_IN_MEMORY // len(ends), 1)
    while live := [run for run, end in enumerate(ends) if cursors[run] < end]:
        heads = {}
        for run in live:
            size = min(window, ends[run] - cursors[run]) * _ROW_BYTES
            raw = os.pread(scratch.fileno(), size, cursors[run] * _ROW_BYTES)
            heads[run] = np.frombuffer(raw, "<u8").reshape(-1, 3)
        # Rows up to the least last row of any unfinished run can have nothing before them.
        lasts = [
            tuple(rows[-1, :2])
            for run, rows in heads.items()
            if cursors[run] + len(rows) < ends[run]
        ]
        high, low = min(lasts, default=(np.iinfo(np.uint64).max,) * 2)
        for run, rows in heads.items():
            heads[run] = rows[: bisect_right(rows, (high, low), key=lambda row: tuple(row[:2]))]
            cursors[run] += len(heads[run])
        yield _sorted(np.concatenate(list(heads.values())))
