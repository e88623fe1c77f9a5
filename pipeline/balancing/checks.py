"""A caller's arrays as float64, or an error that names the argument and the entry."""

import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.balancing.step import Vector

# Dense or SciPy sparse. SciPy ships no types that could say so.
Table: TypeAlias = Any
Codes: TypeAlias = NDArray[np.intp]


def real_array(name: str, given: Table, dimensions: int, *, signed: bool = False) -> Table:
    """A copy with finite entries, none negative unless `signed`. A sparse table becomes CSR."""
    is_sparse = dimensions == 2 and sparse.issparse(given)
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        if is_sparse:
            array = sparse.csr_array(given, dtype=np.float64, copy=True)
        else:
            array = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from error
    if array.ndim != dimensions or 0 in array.shape:
        raise InputError(f"{name} must be a non-empty {dimensions}-D array, not {array.shape}.")
    if is_sparse:
        array.sum_duplicates()
        array.eliminate_zeros()
    entries = array.data if is_sparse else array.ravel()
    valid = np.isfinite(entries) & (signed or entries >= 0)
    if not valid.all():
        first = int(valid.argmin())
        if is_sparse:
            place = [axis[first] for axis in array.tocoo().coords]
        else:
            place = list(np.unravel_index(first, array.shape))
        raise InputError(
            f"{name}[{', '.join(map(str, place))}] is {entries[first]}; "
            f"entries must be finite{'' if signed else ' and not negative'}."
        )
    return array


def distribution(name: str, given: Table, dimensions: int) -> tuple[Table, float]:
    """Counts or weights scaled to sum to 1, and the logarithm of their total."""
    array = real_array(name, given, dimensions)
    entries = array.data if sparse.issparse(array) else array
    largest = entries.max(initial=0)
    if largest == 0:
        raise InputError(f"{name} has no mass: every entry is 0.")
    # In two steps, because a sum of finite entries can overflow.
    entries /= largest
    total = entries.sum()
    entries /= total
    return array, float(np.log(largest) + np.log(total))


def marginals(px: ArrayLike, py: ArrayLike) -> tuple[Vector, Vector]:
    (x_shares, x_total), (y_shares, y_total) = distribution("px", px, 1), distribution("py", py, 1)
    if abs(x_total - y_total) > 1e-4:
        raise InputError(
            f"px sums to {np.exp(x_total):.6g} and py to {np.exp(y_total):.6g}, but the marginals "
            "of one joint have the same total. Divide each by its sum."
        )
    return x_shares, y_shares


def codes(name: str, given: ArrayLike, samples: int, categories: int) -> Codes:
    array = np.asarray(given)
    if array.shape != (samples,):
        raise InputError(f"{name} has shape {array.shape}, but there are {samples:,} values.")
    if array.dtype.kind not in "iub":
        raise InputError(f"{name} must hold integer codes, not {array.dtype}.")
    outside = (array < 0) | (array >= categories)
    if outside.any():
        first = outside.argmax()
        raise InputError(
            f"{name}[{first}] is {array[first]}, but p{name} covers codes 0 to {categories - 1}."
        )
    return array.astype(np.intp)


def whole_number(name: str, given: object, minimum: int = 0) -> None:
    """None passes: it stands for a limit or a default."""
    if given is not None and not (isinstance(given, numbers.Integral) and int(given) >= minimum):
        raise InputError(f"{name} must be a whole number from {minimum}, not {quote(given)}.")
