"""A block in about half its bytes, for storing. zstd saves no more, and is slower."""

from typing import NamedTuple

import numpy as np

from equipoise.core.compiled import Array, kernel, offsets_of, readonly
from equipoise.core.intrinsics import unsigned
from equipoise.pipeline.balancing.block import Block

_RARE = 0xFFFF


class Packed(NamedTuple):
    """Each match is a 16-bit place in `common`, or a mark to take the next of `rare`."""

    lengths: Array
    codes: Array
    common: Array
    rare: Array


def pack(block: Block) -> Packed:
    counts, lengths = block.counts(), block.lengths
    in_use = np.flatnonzero(counts > 0).astype(np.int32)
    # NumPy sorts 16-bit numbers by radix.
    rarity = ~counts[in_use].clip(max=0xFFFF).astype(np.uint16)
    common = in_use[np.argsort(rarity, kind="stable")[:_RARE]]
    code_of = np.full(block.keywords, _RARE, np.uint16)
    code_of[common] = np.arange(len(common))
    codes = np.empty(len(block.indices), np.uint16)
    rare = np.empty(len(codes) - int(counts[common].sum()), np.int32)
    _pack(readonly(block.indices), code_of, codes, rare)
    narrowest = np.min_scalar_type(lengths.max(initial=0))
    return Packed(lengths.astype(narrowest), codes, common, rare)


def unpack(packed: Packed, keywords: int) -> Block:
    indices = np.empty(len(packed.codes), np.int32)
    _unpack(readonly(packed.codes), readonly(packed.common), readonly(packed.rare), indices)
    return Block(offsets_of(packed.lengths), indices, keywords)


@kernel
def _pack(indices: Array, code_of: Array, codes: Array, rare: Array) -> None:
    given = 0
    for entry in range(len(codes)):
        codes[entry] = code = code_of[np.uint32(indices[entry])]
        if code == _RARE:
            rare[unsigned(given)], given = indices[entry], given + 1


@kernel
def _unpack(codes: Array, common: Array, rare: Array, indices: Array) -> None:
    taken = 0
    for entry in range(len(codes)):
        if codes[entry] == _RARE:
            indices[entry], taken = rare[unsigned(taken)], taken + 1
        else:
            indices[entry] = common[codes[entry]]
