"""Machine instructions for the kernels. LLVM spells them out where a processor lacks them."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from equipoise.core.compiled import Array, inner

VECTOR_BYTES = 64
# Some processors slow their clock for wider registers.
_HALF = VECTOR_BYTES // 2
_BIT, _BYTE, _INT, _WORD = map(ir.IntType, (1, 8, 32, 64))
# numba cannot check a read by address, so under NUMBA_BOUNDSCHECK we index both of its ends first.
_CHECK_BOUNDS = bool(numba.config.BOUNDSCHECK)


@inner
def eight_bytes(data: Array, position: int) -> Any:
    """Read the eight bytes from `position` on as one number. `data` must be contiguous."""
    if _CHECK_BOUNDS:
        _ = data[unsigned(position)], data[unsigned(position + 7)]
    return _load_word(data.ctypes.data + unsigned(position))


@inner
def bytes_with(data: Array, position: int, flag: int) -> Any:
    """Test `VECTOR_BYTES` contiguous bytes: bit i says whether byte `position + i` has the flag."""
    if _CHECK_BOUNDS:
        _ = data[unsigned(position)], data[unsigned(position + VECTOR_BYTES - 1)]
    return _test_bytes(data.ctypes.data + unsigned(position), flag)


@inner
def prefetch(words: Array, index: int) -> None:
    """Start to fetch an item of a contiguous array of 64-bit numbers into the cache."""
    if _CHECK_BOUNDS:
        _ = words[unsigned(index)]
    _prefetch(words.ctypes.data + unsigned(8 * index))


def _intrinsic(definition: Callable[..., Any]) -> Any:
    return intrinsic(definition)


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


@_intrinsic
def _load_word(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _load(builder, values[0], _WORD)

    return types.int64(types.uint64), generate


@_intrinsic
def _test_bytes(_: Any, address: Any, flag: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, lanes = (ir.VectorType(each, _HALF) for each in (_BYTE, _INT))
        first = builder.insert_element(vector(None), values[1], _INT(0))
        flags, bits = builder.shuffle_vector(first, first, lanes(None)), _WORD(0)
        for half in map(_WORD, (0, _HALF)):
            found = builder.and_(_load(builder, builder.add(values[0], half), vector), flags)
            own = builder.bitcast(
                builder.icmp_unsigned("!=", found, vector(None)), ir.IntType(_HALF)
            )
            bits = builder.or_(bits, builder.shl(builder.zext(own, _WORD), half))
        return bits

    return types.int64(types.uint64, types.uint8), generate


@_intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.inttoptr(values[0], _BYTE.as_pointer())
        shape = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], shape)
        # For reading, into every level of the cache, as data.
        builder.call(fetch, [pointer, *map(_INT, (0, 3, 1))])

    return types.void(types.uint64), generate


@_intrinsic
def trailing_zeros(_: Any, bits: Any) -> Any:
    """Count the trailing zero bits; 64 if the word is zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], _BIT(0))

    return types.int64(types.int64), generate


@_intrinsic
def without_lowest_bit(_: Any, bits: Any) -> Any:
    """Clear the lowest set bit. In numba, `bits - 1` must not overflow, as it would at the top."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.and_(values[0], builder.sub(values[0], _WORD(1)))

    return types.int64(types.int64), generate


@_intrinsic
def unsigned(_: Any, index: Any) -> Any:
    """Mark an index as not negative, which spares numba's test for wrap-around."""
    return types.uint64(types.uint64), lambda context, builder, signature, values: values[0]


@_intrinsic
def pread(_: Any, descriptor: Any, address: Any, size: Any, offset: Any) -> Any:
    """Call the C library's `pread`. numba could not cache a call that went through ctypes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = ir.FunctionType(_WORD, [_INT, _WORD, _WORD, _WORD])
        declared = builder.module.globals.get("pread")
        return builder.call(declared or ir.Function(builder.module, shape, "pread"), values)

    return types.int64(types.int32, types.uint64, types.int64, types.int64), generate
