"""The variance that is left after balancing."""

from equipoise.core.errors import InputError
from equipoise.pipeline.balancing import checks
from equipoise.pipeline.balancing.cells import Cells
from equipoise.pipeline.balancing.checks import Table


def asymptotic_variance(joint: Table, h: Table, k: int | None = None) -> float:
    """Predict n times the mean squared error of `estimate`, for a large sample of size n.

    This is `σ²_k = Var(C_1 … C_k h)` in the paper's notation.

    Args:
        joint: The population's joint distribution, dense or sparse.
        h: The quantity to average, as a table of the same shape.
        k: The number of balancing steps. 0 gives the variance of the plain mean, and None the limit
            of many steps.

    Raises:
        InputError: If the shapes differ, the joint has a negative entry, or an entry is not finite.
    """
    checks.whole_number("k", k)
    joint, _ = checks.distribution("joint", joint, 2)
    h = checks.real_array("h", h, 2, signed=True)
    if h.shape != joint.shape:
        raise InputError(f"h has shape {h.shape}, but joint has shape {joint.shape}.")
    cells = Cells.of(joint)
    return cells.variance(cells.residual(h[cells.codes], k))
