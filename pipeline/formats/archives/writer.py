"""Writes a tar by moving byte ranges under new headers. No timestamps, so no two runs differ."""

import tarfile
from typing import IO

import numpy as np
import pyarrow as pa

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, kernel, readonly, string_buffers
from equipoise.pipeline.formats.archives.fields import BLOCK, checksum, copy, padded, write_octal
from equipoise.pipeline.formats.sources.ranges import read_into

NAME_BYTES = 100
# Small enough to stay in cache between the read that fills it and the write that empties it.
_BUFFER_BYTES = 512 << 10
_TEMPLATE = np.frombuffer(tarfile.TarInfo("").tobuf(tarfile.USTAR_FORMAT), np.uint8)


class ShortReadError(Exception):
    """A source no longer holds the range of the member numbered in `args[0]`."""


def write_members(
    out: IO[bytes], names: pa.Array, descriptors: Array, offsets: Array, sizes: Array
) -> None:
    """Member i is called `names[i]`, and holds `sizes[i]` bytes from `descriptors[i]`."""
    spelled, bounds = string_buffers(names)
    if np.diff(bounds).max(initial=0) > NAME_BYTES:
        raise ValueError(f"a member's name is over {NAME_BYTES} bytes")
    buffer = np.empty(max(_BUFFER_BYTES, sizes.max(initial=0) + 2 * BLOCK), np.uint8)
    sources = [
        readonly(each.astype(np.int64, copy=False)) for each in (descriptors, offsets, sizes)
    ]
    member = 0
    while member < len(names):
        member, filled = _fill(buffer, member, spelled, bounds, *sources)
        if filled < 0:
            raise ShortReadError(member)
        out.write(buffer[:filled].data)


def write_end(out: IO[bytes]) -> None:
    """Write the two empty blocks that end a tar."""
    out.write(bytes(2 * BLOCK))


@kernel
def _fill(
    buffer: Array,
    member: int,
    spelled: Array,
    bounds: Array,
    descriptors: Array,
    offsets: Array,
    sizes: Array,
) -> tuple[int, int]:
    buffer, spelled = borrowed(buffer), borrowed(spelled)
    filled = 0
    while member < len(sizes) and filled + BLOCK + padded(sizes[member]) <= len(buffer):
        header, data, size = buffer[filled : filled + BLOCK], filled + BLOCK, sizes[member]
        copy(header, _TEMPLATE)
        copy(header, spelled[bounds[member] : bounds[member + 1]])
        write_octal(header[124:136], size)
        write_octal(header[148:155], checksum(header))
        if not read_into(descriptors[member], buffer[data : data + size], offsets[member]):
            return member, -1
        filled = data + padded(size)
        buffer[data + size : filled] = 0
        member += 1
    return member, filled
