import os
import subprocess
import sys

import numba
import numpy as np

from equipoise.core.intrinsics import (
    VECTOR_BYTES,
    bytes_with,
    eight_bytes,
    trailing_zeros,
    without_lowest_bit,
)

OUT_OF_BOUNDS = """
import numba, numpy as np, pytest
from equipoise.core.intrinsics import bytes_with, eight_bytes, prefetch

@numba.njit
def read(data, words, first, second, third):
    prefetch(words, third)
    return eight_bytes(data, first) + bytes_with(data, second, 1)

arrays = np.zeros(64, np.uint8), np.zeros(8, np.int64)
assert read(*arrays, 56, 0, 7) == 0
for places in ((57, 0, 0), (0, 1, 0), (0, 0, 8), (-1, 0, 0)):
    with pytest.raises(IndexError):
        read(*arrays, *places)
"""


def test_each_instruction_agrees_with_plain_python():
    @numba.njit
    def read(data, position):
        word = eight_bytes(data, position)
        return word, bytes_with(data, position, 6), trailing_zeros(word), without_lowest_bit(word)

    noise = np.random.default_rng(0).integers(256, size=80, dtype=np.uint8)
    data = np.frombuffer(bytes(15) + b"\x80" + noise.tobytes(), np.uint8)
    for position in range(len(data) - VECTOR_BYTES + 1):
        word = int.from_bytes(data[position : position + 8], "little")
        window = data[position : position + VECTOR_BYTES].tolist()
        flags = sum(1 << place for place, byte in enumerate(window) if byte & 6)
        zeros = (word & -word).bit_length() - 1 if word else 64
        found = [each % 2**64 for each in read(data, position)]
        assert found == [word, flags, zeros, word & (word - 1)]


def test_reads_by_address_are_checked_when_numba_checks_bounds():
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1"}
    subprocess.run([sys.executable, "-c", OUT_OF_BOUNDS], env=environment, check=True)
