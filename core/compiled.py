"""What the numba kernels share: how they are compiled, and how Arrow strings reach them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
import pyarrow as pa
from numba.extending import register_jitable
from numpy.typing import NDArray

from equipoise.core.kernel_cache import compile_or_load

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that Python calls, on first use, and keep its machine code on disk.

    A kernel releases the GIL. Compiled code cannot call it, so shared parts are `inner`.
    """
    return _kernel(function)


def vector_kernel(function: F) -> F:
    """Compile a kernel on finite numbers, whose sums may be reordered to use wide registers."""
    return _kernel(function, fastmath=True)


def inner(function: F) -> F:
    """Let kernels call this function.

    It is inlined into each, so that the compiler sees which of its arrays are `borrowed`.
    """
    return cast(F, register_jitable(error_model="numpy", forceinline=True)(function))


def _kernel(function: F, **options: bool) -> F:
    compiled: dict[object, Callable[..., Any]] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        key = _type_key(arguments)
        if key not in compiled:
            signature = tuple(map(numba.typeof, arguments))
            compiled[key] = compile_or_load(
                function, signature, nogil=True, error_model="numpy", **options
            )
        return compiled[key](*arguments)

    return cast(F, call)


def _type_key(value: Any) -> object:
    """Tell apart the values that numba compiles for separately, faster than `numba.typeof`."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return type(value)


def readonly(array: Array) -> Array:
    """Return a contiguous, read-only view of an array.

    numba compiles a kernel again for read-only arrays, as Ray's are. Passing all inputs this way
    means that it compiles only once.
    """
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def one_array(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return the values as one array, copying them only if they are in several chunks."""
    if not isinstance(values, pa.ChunkedArray):
        return values
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def string_buffers(strings: pa.Array) -> tuple[Array, Array]:
    """Return the bytes and the n + 1 offsets of a large string or binary array, without a copy."""
    _, offsets, data = strings.buffers()
    if not len(strings):
        return readonly(np.zeros(0, np.uint8)), readonly(np.zeros(1, np.int64))
    return (
        readonly(np.frombuffer(data or b"", np.uint8)),
        readonly(np.frombuffer(offsets, np.int64, len(strings) + 1, 8 * strings.offset)),
    )


def binary_array(data: Array, offsets: Array) -> pa.Array:
    """Wrap bytes and their n + 1 offsets as a large binary array, without a copy."""
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def rows_as_binary(matrix: Array) -> pa.Array:
    """View each row of a contiguous matrix as one binary value."""
    return binary_array(matrix, np.arange(len(matrix) + 1) * matrix.shape[1] * matrix.itemsize)


def binary_as_rows(values: pa.Array | pa.ChunkedArray) -> Array:
    """View one or more equally long binary values as a matrix of their bytes."""
    data, offsets = string_buffers(one_array(values))
    return data[offsets[0] : offsets[-1]].reshape(len(values), -1)


def offsets_of(sizes: Array) -> Array:
    """Return the n + 1 bounds of items of these sizes, laid end to end."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets
