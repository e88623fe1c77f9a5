"""What the numba kernels share: how they are compiled, and how Arrow strings reach them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from equipoise.core.kernel_cache import keep_on_disk
from equipoise.core.kernel_parts import PartCompiler, once_for_each_type

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

# Wrappers that nothing calls, and reference counts, would take much of the time to compile.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True, "_nrt": False}
_INNER = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": PartCompiler}


def kernel(function: F) -> F:
    """Compile on first use, and keep the machine code on disk. Its caller makes all its arrays."""
    return _kernel(function)


def allocating_kernel(function: F) -> F:
    """A kernel that may make arrays. It is slower to compile and to load."""
    return _kernel(function, _nrt=True, no_rewrites=False)


def vector_kernel(function: F) -> F:
    """A kernel on finite numbers whose sums may be reordered, so that it can use wide registers."""
    return _kernel(function, fastmath=True)


def _kernel(function: F, **options: bool) -> F:
    return cast(F, keep_on_disk(numba.njit(nogil=True, **_OPTIONS | options)(function)))


def inner(function: F) -> F:
    """A part of a kernel. It makes no arrays."""
    return cast(F, once_for_each_type(numba.njit(**_INNER)(function)))


def inlined(function: F) -> F:
    """A part of a kernel that is called too often to pay for a call."""
    return cast(F, once_for_each_type(numba.njit(**_INNER, forceinline=True)(function)))


def readonly(array: Array) -> Array:
    """numba compiles a kernel again for read-only arrays, as Ray's are. So all inputs are."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def one_array(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(values, pa.ChunkedArray):
        return values
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def string_buffers(strings: pa.Array) -> tuple[Array, Array]:
    """The bytes and the n + 1 offsets of a large string or binary array, without a copy."""
    _, offsets, data = strings.buffers()
    if not len(strings):
        return readonly(np.zeros(0, np.uint8)), readonly(np.zeros(1, np.int64))
    return (
        readonly(np.frombuffer(data or b"", np.uint8)),
        readonly(np.frombuffer(offsets, np.int64, len(strings) + 1, 8 * strings.offset)),
    )


def binary_array(data: Array, offsets: Array) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def rows_as_binary(matrix: Array) -> pa.Array:
    """A value for each row of a contiguous matrix, without a copy."""
    return binary_array(matrix, np.arange(len(matrix) + 1) * matrix.shape[1] * matrix.itemsize)


def binary_as_rows(values: pa.Array | pa.ChunkedArray) -> Array:
    """One or more equally long values, as a matrix of their bytes."""
    data, offsets = string_buffers(one_array(values))
    return data[offsets[0] : offsets[-1]].reshape(len(values), -1)


def offsets_of(sizes: Array) -> Array:
    """The n + 1 bounds of items of these sizes, laid end to end."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets
