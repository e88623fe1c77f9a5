"""Byte ranges of local files, read by the system call itself from compiled code.

Unlike a memory map, this neither grows the process nor kills it when a file shrinks.
"""

import numpy as np
import pyarrow as pa
from numba import types

from equipoise.core.compiled import Array, binary_array, inner, kernel, offsets_of, readonly

_pread = types.ExternalFunction(
    "pread", types.intp(types.intc, types.uintp, types.intp, types.int64)
)


@inner
def read_into(descriptor: int, target: Array, offset: int) -> bool:
    """Fill `target` from `offset` on. False if the file ends first or cannot be read."""
    done = 0
    while done < len(target):
        address = target.ctypes.data + np.uintp(done)
        count = _pread(np.intc(descriptor), address, len(target) - done, offset + done)
        if count <= 0:
            return False
        done += count
    return True


@kernel
def _gather(descriptor: int, offsets: Array, bounds: Array, out: Array) -> bool:
    for item in range(len(offsets)):
        if not read_into(descriptor, out[bounds[item] : bounds[item + 1]], offsets[item]):
            return False
    return True


def read_ranges(descriptor: int, offsets: Array, sizes: Array) -> pa.Array:
    """The ranges, as Arrow binary values. Raises EOFError if the file no longer has them."""
    bounds = offsets_of(sizes)
    out = np.empty(bounds[-1], np.uint8)
    if not _gather(descriptor, readonly(offsets), bounds, out):
        raise EOFError
    return binary_array(out, bounds)


def runs_within(sizes: Array, budget: int) -> list[slice]:
    """Consecutive runs of items that hold about `budget` bytes each."""
    batch = offsets_of(sizes)[:-1] // budget
    starts = np.flatnonzero(np.diff(batch, prepend=-1)).tolist()
    return [slice(*run) for run in zip(starts, [*starts[1:], len(sizes)], strict=False)]
