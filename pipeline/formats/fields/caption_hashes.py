"""A hash of each caption, by which a join verifies that a row belongs to its pair.

The hashes are stored in folders of scores, so they must never change.
"""

import hashlib

import numpy as np
import pyarrow as pa

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, kernel, one_array, readonly, string_buffers

# The column that holds them, in a folder of scores and in the scan of a pool under `--clean`.
CAPTION_HASH = "caption_hash"


def _byte_codes() -> Array:
    """Give each byte a random odd number, or 0 if it does not count.

    Saving a caption in another format may change its spaces and quotes, and tools change its case.
    """
    codes = np.zeros(256, np.uint64)
    for byte in range(256):
        if byte >= 0x80 or bytes([byte]).isalnum():
            codes[byte] = int.from_bytes(hashlib.sha256(bytes([byte]).lower()).digest()[:8]) | 1
    return readonly(codes)


_CODES = _byte_codes()


def hash_captions(captions: pa.Array) -> pa.Array:
    """Hash the letters and digits of each caption. One that has none of them gets a null."""
    hashes = np.empty(len(captions), np.uint64)
    _hash(*string_buffers(captions), _CODES, hashes)
    return pa.array(hashes.view(np.int64), mask=hashes == 0)


def caption_hashes(pairs: pa.Table) -> pa.Array:
    """Return the hash of each pair's caption as the pool has it, before any `--clean`."""
    if CAPTION_HASH in pairs.column_names:
        return one_array(pairs[CAPTION_HASH])
    return hash_captions(one_array(pairs["caption"]))


@kernel
def _hash(data: Array, offsets: Array, codes: Array, hashes: Array) -> None:
    """Rotate by one bit and add a code, for each byte that counts. It needs no multiplication."""
    data, one, width = borrowed(data), np.uint64(1), np.uint64(63)
    for row in range(len(hashes)):
        value = np.uint64(0)
        for byte in data[offsets[row] : offsets[row + 1]]:
            code = codes[byte]
            turn = code & one
            value = ((value << turn) | (value >> (-turn & width))) + code
        hashes[row] = value
