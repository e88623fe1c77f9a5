"""Tells from its two ends whether a member that is written as an image can be one."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.sources.ranges import read_ranges

_START_BYTES, _END_BYTES, _TRAILER_BYTES = 32, 16, 1 << 20
_JPEG, _JPEG_END, _JPEG_SCAN = b"\xff\xd8\xff", b"\xff\xd9", b"\xff\xda"


def find_suspects(
    extensions: pa.Array, descriptors: Array, offsets: Array, sizes: Array
) -> dict[int, str]:
    """By member: what it is, if it is called an image and is not a whole one."""
    pictures = np.flatnonzero(pc.is_in(extensions, pa.array(images.EXTENSIONS, extensions.type)))
    problems = {}
    for descriptor in np.unique(descriptors[pictures]).tolist():
        own = pictures[descriptors[pictures] == descriptor]
        found = _in_file(descriptor, offsets[own], sizes[own])
        problems.update({int(own[at]): problem for at, problem in found.items()})
    return problems


def _in_file(descriptor: int, offsets: Array, sizes: Array) -> dict[int, str]:
    starts = read_ranges(descriptor, offsets, np.minimum(sizes, _START_BYTES))
    lengths = np.minimum(sizes, _END_BYTES)
    ends = read_ranges(descriptor, offsets + sizes - lengths, lengths)
    is_sound = pc.and_(pc.starts_with(starts, _JPEG), pc.match_substring(ends, _JPEG_END))
    problems = {}
    for at in pc.indices_nonzero(pc.invert(is_sound)).to_pylist():
        start = starts[at].as_py()
        if not images.is_image(start):
            problems[at] = _what_it_is(start)
        elif start.startswith(_JPEG) and _is_cut(descriptor, int(offsets[at]), int(sizes[at])):
            problems[at] = "a JPEG that is cut short"
        elif start.startswith(b"\x89PNG") and b"IEND" not in ends[at].as_py():
            problems[at] = "a PNG with no end mark"
    return problems


def _is_cut(descriptor: int, offset: int, size: int) -> bool:
    """Cameras append data of their own, so the end mark need only follow the last scan."""
    length = min(size, _TRAILER_BYTES)
    end = os.pread(descriptor, length, offset + size - length)
    return _JPEG_END not in end[max(end.rfind(_JPEG_SCAN), 0) :] and end.count(_JPEG_END) < 2


def _what_it_is(start: bytes) -> str:
    if start.startswith(b"version https://git-lfs"):
        return "a Git LFS pointer; `git lfs pull` fetches the image"
    return (
        "a web page" if start.lstrip().startswith(b"<") else f"data that starts with {start[:8]!r}"
    )
