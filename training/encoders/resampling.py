"""Resizes a picture to the very pixels that Pillow's `resize` gives, several times as fast.

Pillow makes each pixel a weighted sum of its neighbours, in integers: first along the rows and then
down the columns, one byte at a time. Here the same sums fill the processor's wide registers, and
the pixels that a crop would discard are not computed.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from equipoise.core.compiled import Array, kernel, readonly
from equipoise.core.pictures import Pixels

# Pillow's weights are integers with this many bits after the point.
_BITS = 22
# Along a row, so many neighbours are weighted by one instruction.
_GROUP = 4


def _triangle(distance: Array) -> Array:
    weights: Array = np.maximum(1 - distance, 0)
    return weights


def _cubic(distance: Array) -> Array:
    """Evaluate Keys' cubic convolution kernel, with a = -0.5."""
    near = (1.5 * distance - 2.5) * distance * distance + 1
    far = (((distance - 5) * distance + 8) * distance - 4) * -0.5
    weights: Array = np.select([distance < 1, distance < 2], [near, far])
    return weights


# The weight at each distance, and the distance from which it is zero.
FILTERS = {"bilinear": (_triangle, 1), "bicubic": (_cubic, 2)}


def resized(
    pixels: Pixels, size: tuple[int, ...], crop: tuple[range, range], filter: str
) -> Pixels | None:
    """Scale a picture to `size`, a height and a width, and return the rows and columns in `crop`.

    Return None for the few shapes that are left to Pillow.
    """
    height, width, _ = pixels.shape
    # Some versions of Pillow take the columns of such a picture first, which rounds differently.
    if height - size[0] > max(0, 2 * (width - size[1])):
        return None
    tops, down = _weights(height, size[0], crop[0], filter, 1)
    lefts, across = _weights(width, size[1], crop[1], filter, _GROUP)
    if min(tops[0], lefts[0]) < 0:
        return None
    needed = pixels[tops[0] : tops[-1] + down.shape[1]]
    narrow = _along_rows(readonly(needed), lefts, across).view(np.uint8)
    small: Pixels = _down_columns(narrow, tops - tops[0], down)
    return small.reshape(len(tops), len(lefts), 4)


@lru_cache(maxsize=1024)
def _weights(length: int, scaled: int, kept: range, filter: str, group: int) -> tuple[Array, Array]:
    """For each kept pixel of a scaled line, find its first neighbour and the weights from there on.

    All get equally many weights, a multiple of `group`. If the line is shorter than that, the
    first neighbour is negative.
    """
    weight_at, support = FILTERS[filter]
    stretch = max(length / scaled, 1)
    centres = (np.array(kept)[:, None] + 0.5) * (length / scaled)
    starts = np.maximum((centres - support * stretch + 0.5).astype(np.intp), 0)
    stops = np.minimum((centres + support * stretch + 0.5).astype(np.intp), length)
    count = -(-(stops - starts).max() // group) * group
    neighbours = np.minimum(starts, length - count) + np.arange(count)
    weights = weight_at(np.abs(neighbours - centres + 0.5) * (1 / stretch))
    weights *= (starts <= neighbours) & (neighbours < stops)
    # `sum` would add in another order than Pillow does.
    weights /= weights.cumsum(axis=1)[:, -1:]
    rounded = (weights * (1 << _BITS) + np.copysign(0.5, weights)).astype(np.int32)
    return neighbours[:, 0].copy(), rounded


@kernel
def _along_rows(pixels: Pixels, firsts: Array, weights: Array) -> Array:
    """Blend the neighbours in each row. The four bytes of a pixel come out as one number."""
    blended = np.empty((len(pixels), len(firsts)), np.uint32)
    for y in range(len(pixels)):
        for x in range(len(firsts)):
            neighbours = np.int64(pixels.ctypes.data) + y * pixels.strides[0] + 4 * firsts[x]
            own = np.int64(weights.ctypes.data) + x * weights.strides[0]
            blended[y, x] = _blend(neighbours, own, weights.shape[1] // _GROUP)
    return blended


@kernel
def _down_columns(rows: Array, firsts: Array, weights: Array) -> Array:
    """Blend neighbouring rows of bytes."""
    blended = np.empty((len(firsts), rows.shape[1]), np.uint8)
    sums = np.empty(rows.shape[1], np.int32)
    for y in range(len(firsts)):
        sums.fill(1 << (_BITS - 1))
        for n in range(weights.shape[1]):
            row, weight = rows[firsts[y] + n], weights[y, n]
            for x in range(len(sums)):
                sums[x] += weight * row[x]
        for x in range(len(sums)):
            blended[y, x] = min(max(np.int32(sums[x] >> _BITS), np.int32(0)), np.int32(255))
    return blended


def _define_blend(_: Any, pixels: Any, weights: Any, groups: Any) -> Any:
    """Blend the pixels at one address by the weights at another, as `_down_columns` does bytes.

    The compiler does not vectorise so short a loop by itself.
    """
    byte, number = ir.IntType(8), ir.IntType(32)
    wide, pixel = ir.VectorType(number, 4 * _GROUP), ir.VectorType(number, 4)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def load(address: Any, kind: Any, index: Any) -> Any:
            first = builder.inttoptr(address, kind.as_pointer())
            return builder.load(builder.gep(first, [index]), align=1)

        def take(vector: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(vector, vector, ir.VectorType(number, len(lanes))(lanes))

        # A loop over the groups, of which there is at least one.
        pixels_at, weights_at, count = values
        before, loop, after = builder.block, *(builder.append_basic_block() for _ in range(2))
        builder.branch(loop)
        builder.position_at_end(loop)
        group, so_far = builder.phi(count.type), builder.phi(wide)
        colours = builder.zext(load(pixels_at, ir.VectorType(byte, 4 * _GROUP), group), wide)
        own = load(weights_at, ir.VectorType(number, _GROUP), group)
        weighted = builder.mul(colours, take(own, [lane // 4 for lane in range(4 * _GROUP)]))
        following, sums = builder.add(group, count.type(1)), builder.add(so_far, weighted)
        for variable, first, later in ((group, count.type(0), following), (so_far, wide(0), sums)):
            variable.add_incoming(first, before)
            variable.add_incoming(later, loop)
        builder.cbranch(builder.icmp_signed("<", following, count), loop, after)
        builder.position_at_end(after)

        total = pixel(1 << (_BITS - 1))
        for n in range(_GROUP):
            total = builder.add(total, take(sums, [4 * n + c for c in range(4)]))
        total = builder.ashr(total, pixel(_BITS))
        for beyond, limit in (("<", pixel(0)), (">", pixel(255))):
            total = builder.select(builder.icmp_signed(beyond, total, limit), limit, total)
        return builder.bitcast(builder.trunc(total, ir.VectorType(byte, 4)), number)

    return types.uint32(types.int64, types.int64, types.int64), generate


_blend = intrinsic(_define_blend)
