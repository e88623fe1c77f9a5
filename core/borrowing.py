"""Arrays without reference counts, for kernels that pass them to other functions in hot loops.

numba counts the references to an array whenever it is sliced or passed on, by an atomic
instruction that it often cannot optimise away. That halves the matcher's speed. An array that
`numba.carray` makes from a pointer has no owner, so it has no count.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

T = TypeVar("T")


def borrowed(value: T) -> T:
    """View a contiguous array, or all those in a tuple, without counting references to them.

    Use it only on a kernel's arguments, which Python keeps alive, and never return the views.
    """
    return value


def _implement_borrowed(value: Any) -> Callable[[Any], Any]:
    if isinstance(value, types.Array):
        if value.layout != "C":
            raise numba.TypingError("only a contiguous array can be borrowed")
        return lambda value: numba.carray(_pointer(value.ctypes.data), value.shape, value.dtype)
    if isinstance(value, types.BaseTuple):
        # Compiled code cannot build a tuple in a loop, so its items are spelled out.
        items = "".join(f"borrowed(value[{index}]), " for index in range(len(value)))
        named = value.instance_class if isinstance(value, types.BaseNamedTuple) else None
        source = f"lambda value: named({items})" if named else f"lambda value: ({items})"
        return eval(source, {"__name__": __name__, "borrowed": borrowed, "named": named})  # type: ignore[no-any-return]
    return lambda value: value


def _define_pointer(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], ir.IntType(8).as_pointer())

    return types.voidptr(types.uint64), generate


_pointer = intrinsic(_define_pointer)
overload(borrowed, jit_options={"forceinline": True}, strict=False)(_implement_borrowed)
