"""Walks a tar's headers (V7, ustar, GNU and PAX) without reading any member's content."""

import os
import posixpath
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, binary_array, inner, kernel, offsets_of
from equipoise.pipeline import limits
from equipoise.pipeline.formats.archives.fields import (
    BLOCK,
    byte_sum,
    copy,
    copy_text,
    digits_value,
    has_checksum,
    number,
    padded,
    starts_with,
    text_length,
)
from equipoise.pipeline.formats.sources.ranges import read_into

# Extended attributes, such as a macOS resource fork, make PAX headers far longer than names.
_EXTENSION_BYTES = 1 << 20
_PADDING_BYTES = 1 << 20
_MEMBERS_AT_ONCE = 4096
_NAME_BYTES = limits.MEMBER_NAME_BYTES
_MEMBER_BYTES = limits.MEMBER_BYTES

_FILE, _HARD_LINK, _SYMBOLIC_LINK, _CONTIGUOUS = b"0127"
_PAX, _SOLARIS_PAX, _GLOBAL_PAX, _LONG_NAME, _LONG_LINK, _SPARSE = b"xXgLKS"
_FIFO, _SPACE, _NEWLINE, _SLASH = b"6 \n/"
_USTAR, _PATH, _LINK_PATH, _SIZE, _GNU_SPARSE = (
    np.frombuffer(word, np.uint8)
    for word in (b"ustar\0", b"path=", b"linkpath=", b"size=", b"GNU.sparse.")
)

# After a sound member the archive is _OPEN, until zeros make it _WHOLE.
_WHOLE, _OPEN, _CUT, _BAD_HEADER, _BAD_EXTENSION = range(5)
_HAS_HOLES, _NAME_LIMIT, _SIZE_LIMIT, _UNFILLED = range(5, 9)
_PROBLEMS = {
    _OPEN: "it ends with no end-of-archive mark, so it was cut short",
    _CUT: "it is cut short inside a member",
    _UNFILLED: "over 1 MiB of zeros follow, as in a download that did not finish",
    _BAD_HEADER: "this is not a tar header",
    _BAD_EXTENSION: "an extended header is broken or over 1 MiB",
    _HAS_HOLES: "sparse members are not supported",
    _NAME_LIMIT: f"a member's name is over the limit of {limits.show(_NAME_BYTES)}",
    _SIZE_LIMIT: f"a member is over the limit of {limits.show(_MEMBER_BYTES)}",
}


@dataclass
class TarIndex:
    """The files of a tar, in order. A link has its target's range, or size -1 if there is none."""

    names: list[str]
    header_offsets: Array
    offsets: Array
    sizes: Array
    # Why the walk stopped early, and the member that it stopped in, if that is known.
    problem: str | None = None
    broken_name: str | None = None


def list_members(descriptor: int, start: int = 0, end: int | None = None) -> TarIndex:
    """List the members from `start` to `end`, or to the end of the archive."""
    stop = os.fstat(descriptor).st_size if end is None else end
    status, position, rows, spelled, pending = _walk(descriptor, start, stop)
    headers, offsets, sizes, kinds = (np.ascontiguousarray(rows[:, each]) for each in range(4))
    texts = _decode(binary_array(spelled, offsets_of(rows[:, 4:].ravel())))
    listing = TarIndex(
        [_tidy(name) if name[:1] in "./" else name for name in texts[0::2]], headers, offsets, sizes
    )
    _follow_links(listing, kinds, texts[1::2])
    if status != _WHOLE and (status != _OPEN or end is None):
        listing.broken_name = _tidy(pending.tobytes().decode(errors="backslashreplace")) or None
        listing.problem = f"byte {position:,}: {_PROBLEMS[status] if stop else 'the file is empty'}"
    return listing


def _decode(names: pa.Array) -> list[str]:
    try:
        return list(names.cast(pa.large_string()).to_pylist())
    except pa.ArrowInvalid:
        return [name.decode(errors="backslashreplace") for name in names.to_pylist()]


def _tidy(name: str) -> str:
    while name.startswith(("./", "/")):
        name = name.partition("/")[2]
    return name


def _follow_links(listing: TarIndex, kinds: Array, targets: list[str]) -> None:
    links = np.flatnonzero(kinds != _FILE).tolist()
    if not links:
        return
    listing.sizes[links] = -1
    rows_named = defaultdict(list)
    for row, name in enumerate(listing.names):
        rows_named[name].append(row)
    for link in links:
        target = targets[link]
        if kinds[link] == _SYMBOLIC_LINK:
            target = posixpath.join(posixpath.dirname(listing.names[link]), target)
            target = posixpath.normpath(target)
        # Joined tars repeat names, and a link means the latest before it; failing that, the next.
        if rows := rows_named.get(_tidy(target)):
            row = rows[max(bisect_left(rows, link) - 1, 0)]
            listing.offsets[link], listing.sizes[link] = listing.offsets[row], listing.sizes[row]


def _walk(descriptor: int, position: int, stop: int) -> tuple[int, int, Array, Array, Array]:
    """Rows of header offset, data offset, size, type and the lengths of name and link target."""
    buffer = np.empty(_EXTENSION_BYTES + 2 * BLOCK, np.uint8)
    # The name and link target of the member being read; then their lengths, and its size.
    texts, known = np.empty((2, _NAME_BYTES), np.uint8), np.full(3, -1, np.int64)
    found: list[tuple[Array, Array]] = []
    status = _OPEN
    while not found or (status == _OPEN and position < stop):
        rows = np.empty((_MEMBERS_AT_ONCE, 6), np.int64)
        spelled = np.empty(64 * _MEMBERS_AT_ONCE + 2 * _NAME_BYTES, np.uint8)
        status, position, count, used = _walk_on(
            descriptor, position, stop, buffer, texts, known, rows, spelled
        )
        found.append((rows[:count], spelled[:used]))
    rows, spelled = map(np.concatenate, zip(*found, strict=True))
    return status, position, rows, spelled, texts[0, : max(known[0], 0) if status > _OPEN else 0]


@kernel
def _walk_on(
    descriptor: int,
    position: int,
    stop: int,
    buffer: Array,
    texts: Array,
    known: Array,
    rows: Array,
    spelled: Array,
) -> tuple[int, int, int, int]:
    """Read members' headers until the walk ends, or `rows` or `spelled` is full."""
    buffer, texts, known, spelled = borrowed((buffer, texts, known, spelled))
    count = used = 0
    status, expected, last_end = _OPEN, BLOCK, position
    while position < stop and count < len(rows) and used + 2 * _NAME_BYTES <= len(spelled):
        known[0] = known[1] = known[2] = -1
        status, kind, data = _read_headers(
            descriptor, position, stop, buffer, expected, texts, known
        )
        if status == _WHOLE:
            # Zeros end an archive, but `cat` can put another after it.
            position = data
            if position - last_end <= _PADDING_BYTES:
                continue
            status, position = _UNFILLED, last_end
        if status != _OPEN:
            break
        if kind in (_FILE, _HARD_LINK, _SYMBOLIC_LINK):
            for column, value in enumerate((position, data, known[2], kind, known[0], known[1])):
                rows[count, column] = value
            for text in range(2):
                used += copy(spelled[used:], texts[text, : known[text]])
            count += 1
        position, expected = data + padded(known[2]), min(data - position, 3 * BLOCK)
        last_end = position
    return status, position, count, used


@inner
def _read_headers(
    descriptor: int, start: int, stop: int, buffer: Array, expected: int, texts: Array, known: Array
) -> tuple[int, int, int]:
    """One member's extension headers and its own. Returns status, type and data offset.

    When they take the `expected` bytes, as the last member's did, one read fetches them all.
    """
    held, at = min(expected, stop - start), 0
    if held < BLOCK or not read_into(descriptor, buffer[:held], start):
        return _CUT, 0, start
    if not byte_sum(buffer[:BLOCK]):
        return _WHOLE, 0, start + BLOCK
    while True:
        header, at = buffer[at : at + BLOCK], at + BLOCK
        kind, size = np.int64(header[156]), number(header[124:136])
        if size < 0 or not has_checksum(header):
            return _BAD_HEADER, 0, start
        if kind not in (_PAX, _SOLARIS_PAX, _GLOBAL_PAX, _LONG_NAME, _LONG_LINK):
            return _finish_member(header, start + at, stop, texts, known)
        needed = at + padded(size) + BLOCK
        if needed > len(buffer):
            return _BAD_EXTENSION, 0, start
        if start + needed > stop or not read_into(descriptor, buffer[held:needed], start + held):
            return _CUT, 0, start
        extension, status = buffer[at : at + size], _OPEN
        if kind in (_LONG_NAME, _LONG_LINK):
            which = 0 if kind == _LONG_NAME else 1
            status = _set_text(texts, known, which, extension[: text_length(extension)])
        elif kind != _GLOBAL_PAX:
            status = _apply_pax(extension, texts, known)
        if status != _OPEN:
            return status, 0, start
        held, at = max(held, needed), at + padded(size)


@inner
def _finish_member(
    header: Array, data: int, stop: int, texts: Array, known: Array
) -> tuple[int, int, int]:
    if known[0] < 0:
        length = 0
        if starts_with(header[257:], _USTAR) and header[345]:
            length = copy_text(texts[0], header[345:500]) + 1
            texts[0, length - 1] = _SLASH
        known[0] = length + copy_text(texts[0, length:], header[:100])
    if known[1] < 0:
        known[1] = copy_text(texts[1], header[157:257])
    if known[2] < 0:
        known[2] = number(header[124:136])
    kind = np.int64(header[156])
    if _HARD_LINK <= kind <= _FIFO:
        known[2] = 0  # Links, devices and folders have no data, whatever size they state.
    if kind == _SPARSE:
        return _HAS_HOLES, 0, data
    if known[2] > _MEMBER_BYTES:
        return _SIZE_LIMIT, 0, data
    if data + padded(known[2]) > stop:
        return _CUT, 0, data
    return _OPEN, _FILE if kind in (0, _CONTIGUOUS) else kind, data  # type: ignore[return-value]


@inner
def _apply_pax(records: Array, texts: Array, known: Array) -> int:
    """Records read `<length> <key>=<value>\\n`."""
    while len(records) and records[0]:
        digits = 0
        while digits < len(records) and records[digits] != _SPACE:
            digits += 1
        length = digits_value(records[:digits], 10)
        if not digits + 2 <= length <= len(records) or records[length - 1] != _NEWLINE:
            return _BAD_EXTENSION
        record, records, status = records[digits + 1 : length - 1], records[length:], _OPEN
        if starts_with(record, _PATH):
            status = _set_text(texts, known, 0, record[len(_PATH) :])
        elif starts_with(record, _LINK_PATH):
            status = _set_text(texts, known, 1, record[len(_LINK_PATH) :])
        elif starts_with(record, _SIZE):
            known[2] = digits_value(record[len(_SIZE) :], 10)
            status = _BAD_EXTENSION if known[2] < 0 else status
        elif starts_with(record, _GNU_SPARSE):
            status = _HAS_HOLES
        if status != _OPEN:
            return status
    return _OPEN


@inner
def _set_text(texts: Array, known: Array, which: int, value: Array) -> int:
    if len(value) > _NAME_BYTES:
        return _NAME_LIMIT
    known[which] = copy(texts[which], value)
    return _OPEN
