"""Machine instructions for the kernels. LLVM spells them out where a processor lacks them."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_BYTES = 64
# Some processors slow their clock for wider registers.
_HALF = VECTOR_BYTES // 2
_BYTE, _WORD = ir.IntType(8), ir.IntType(64)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, span: int) -> Any:
    """Of item `index` of a contiguous array, of which `span` items will be read."""
    assert kind.layout == "C"
    fields = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for each in (index, builder.add(index, _WORD(span - 1))):
            cgutils.do_boundscheck(context, builder, each, fields.nitems)
    return builder.gep(fields.data, [index])


def _load(context: Any, builder: Any, kind: Any, values: Any, loaded: Any, span: int) -> Any:
    address = _address(context, builder, kind, values[0], values[1], span)
    return builder.load(builder.bitcast(address, loaded.as_pointer()), align=1)


def _intrinsic(definition: Callable[..., Any]) -> Any:
    return intrinsic(definition)


@_intrinsic
def eight_bytes(_: Any, data: Any, position: Any) -> Any:
    """Those from `position` on, as one number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _load(context, builder, data, values, _WORD, 8)

    return types.int64(data, types.int64), generate


@_intrinsic
def bytes_with(_: Any, data: Any, position: Any, flag: Any) -> Any:
    """Bit i says whether byte `position + i` has the flag, for `VECTOR_BYTES` bytes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, lanes = (ir.VectorType(each, _HALF) for each in (_BYTE, cgutils.int32_t))
        first = builder.insert_element(vector(None), values[2], cgutils.int32_t(0))
        flags, bits = builder.shuffle_vector(first, first, lanes(None)), _WORD(0)
        for half in map(_WORD, (0, _HALF)):
            place = values[0], builder.add(values[1], half)
            found = builder.and_(_load(context, builder, data, place, vector, _HALF), flags)
            own = builder.bitcast(
                builder.icmp_unsigned("!=", found, vector(None)), ir.IntType(_HALF)
            )
            bits = builder.or_(bits, builder.shl(builder.zext(own, _WORD), half))
        return bits

    return types.int64(data, types.int64, types.uint8), generate


@_intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Its place; 64 if there is none."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.int64(types.int64), generate


@_intrinsic
def without_lowest_bit(_: Any, bits: Any) -> Any:
    """numba's own subtraction may not overflow, as this one does at the top bit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.and_(values[0], builder.sub(values[0], _WORD(1)))

    return types.int64(types.int64), generate


@_intrinsic
def prefetch(_: Any, array: Any, item: Any) -> Any:
    """Start to fetch an item, counted as if the array were flat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], 1)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [pointer.type, *[cgutils.int32_t] * 3])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], shape)
        builder.call(fetch, [pointer, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, types.int64), generate


@_intrinsic
def unsigned(_: Any, index: Any) -> Any:
    """Marks an index as not negative, which spares numba's test for wrap-around."""
    return types.uint64(types.uint64), lambda context, builder, signature, values: values[0]
