"""The fields of a tar header, for compiled code."""

import numpy as np

from equipoise.core.compiled import Array, inner

BLOCK = 512
_HUGE = 1 << 56
_ZERO, _SPACE = b"0 "


@inner
def padded(size: int) -> int:
    return (size + BLOCK - 1) // BLOCK * BLOCK


@inner
def copy(target: Array, source: Array) -> int:
    for byte in range(len(source)):
        target[byte] = source[byte]
    return len(source)


@inner
def byte_sum(field: Array) -> int:
    total = np.uint32(0)  # A narrow sum lets the compiler add many bytes at once.
    for byte in range(len(field)):
        total = np.uint32(total + field[byte])
    return np.int64(total)  # type: ignore[return-value]


@inner
def starts_with(field: Array, prefix: Array) -> bool:
    same = 0
    while same < min(len(field), len(prefix)) and field[same] == prefix[same]:
        same += 1
    return same == len(prefix)


@inner
def text_length(field: Array) -> int:
    length = 0
    while length < len(field) and field[length]:
        length += 1
    return length


@inner
def copy_text(target: Array, field: Array) -> int:
    return copy(target, field[: text_length(field)])


@inner
def digits_value(field: Array, base: int) -> int:
    """-1 unless all are digits. A value too large to be a size stays large, without overflow."""
    value = 0
    for byte in field:
        digit = np.int64(byte) - _ZERO
        if not 0 <= digit < base:
            return -1
        value = min(value * base + digit, _HUGE)  # type: ignore[assignment]
    return value


@inner
def number(field: Array) -> int:
    """Octal between spaces, or GNU's base 256; -1 for anything else."""
    if field[0] == 0x80:
        value = 0
        for byte in field[1:]:
            value = min(value, _HUGE >> 8) * 256 + byte
        return value
    field = field[: text_length(field)]
    while len(field) and field[0] == _SPACE:
        field = field[1:]
    while len(field) and field[-1] == _SPACE:
        field = field[:-1]
    return digits_value(field, 8)


@inner
def checksum(header: Array) -> int:
    """The sum of the header's bytes, with those of the checksum itself taken as spaces."""
    return byte_sum(header) - byte_sum(header[148:156]) + 8 * _SPACE


@inner
def has_checksum(header: Array) -> bool:
    stated, expected = number(header[148:156]), checksum(header)
    if stated == expected:
        return True
    # Some old writers summed signed bytes.
    for byte in header:
        expected -= 256 * (byte >= 128)
    return stated == expected


@inner
def write_octal(field: Array, value: int) -> None:
    """Zero-padded digits and a closing NUL."""
    field[-1] = 0
    for place in range(len(field) - 2, -1, -1):
        field[place] = _ZERO + value % 8
        value //= 8
