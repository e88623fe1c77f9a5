"""Balancing a joint held in memory: rescale its rows and its columns in turn."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.balancing import checks
from equipoise.pipeline.balancing.checks import Codes, Table
from equipoise.pipeline.balancing.step import Vector, scaling, total_variation

# Targets that cannot be met drive the scalings apart without bound. Beyond this factor they are
# multiplied into the table, whose entries stay below 1.
_LARGEST_SCALING = 1e50


@dataclass(frozen=True, eq=False)
class Balanced:
    """The result of `balance`: the rescaled joint, and how close it came to the targets.

    Attributes:
        joint: The balanced table, which equals `diag(u) @ input @ diag(v)`.
        log_u: The logarithm of each row's factor.
        log_v: The logarithm of each column's factor.
        errors: Row t has the total variation distances of the X and the Y marginal from their
            targets after t steps.
        converged: Whether both marginals ended within the tolerance.
        shortfall: The target mass that provably no rescaling can place, because of the joint's
            zeros. It is 0 if none was found.
        empty_rows: The rows that have a positive target but no mass.
        empty_columns: The columns that have a positive target but no mass.
    """

    joint: Table
    log_u: Vector
    log_v: Vector
    errors: NDArray[np.float64]
    converged: bool
    shortfall: float
    empty_rows: Codes
    empty_columns: Codes

    @property
    def steps(self) -> int:
        """The number of steps that were taken."""
        return len(self.errors) - 1

    @property
    def u(self) -> Vector:
        """The factor that each row was multiplied by."""
        return np.exp(self.log_u)

    @property
    def v(self) -> Vector:
        """The factor that each column was multiplied by."""
        return np.exp(self.log_v)


def balance(
    joint: Table,
    px: ArrayLike,
    py: ArrayLike,
    k: int | None = None,
    *,
    tolerance: float = 1e-12,
    max_steps: int = 20_000,
) -> Balanced:
    """Rescale the rows and columns of a joint in turn, so that its marginals approach targets.

    This is also known as raking, iterative proportional fitting, or Sinkhorn's algorithm. The first
    step rescales the rows, the second the columns, and so on. Counts are scaled to sum to 1.

    Args:
        joint: A dense or sparse table of probabilities or counts.
        px: The target for the row sums.
        py: The target for the column sums, with the same total as `px`.
        k: The number of steps. With None, it stops when both marginals are within `tolerance`, when
            they provably cannot be and no longer change, or after `max_steps`.
        tolerance: The total variation distance at which a marginal counts as met.
        max_steps: The limit on the steps when `k` is None.

    Raises:
        InputError: If the shapes disagree, or an entry is negative or not finite.
    """
    checks.whole_number("k", k)
    checks.whole_number("max_steps", max_steps)
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 0 and below 1, not {quote(tolerance)}.")
    table, log_total = checks.distribution("joint", joint, 2)
    px, py = checks.marginals(px, py)
    if table.shape != (len(px), len(py)):
        raise InputError(f"joint has shape {table.shape}, but px and py give {len(px), len(py)}.")

    scaled = _Scaled(table)
    empty_rows = np.flatnonzero((scaled.marginal(0) == 0) & (px > 0))
    empty_columns = np.flatnonzero((scaled.marginal(1) == 0) & (py > 0))
    errors, earlier = [scaled.errors(px, py)], scaled.marginal(0)
    for step in range(max_steps if k is None else k):
        if k is None and max(errors[-1]) <= tolerance:
            break
        # Tiny entries can hold up a feasible problem for long, so standing still is no proof.
        if k is None and step >= 2 and step.bit_count() == 1:
            rows = scaled.marginal(0)
            stands_still = total_variation(earlier, rows) <= tolerance
            if stands_still and _shortfall(table, px, py, rows) > tolerance:
                break
            earlier = rows
        scaled.step(step % 2, py if step % 2 else px)
        errors.append(scaled.errors(px, py))

    converged = max(errors[-1]) <= tolerance
    shortfall = 0.0
    if not converged:
        rows, columns = scaled.marginal(0), scaled.marginal(1)
        shortfall = max(_shortfall(table, px, py, rows), _shortfall(table.T, py, px, columns))
    scaled.absorb()
    return Balanced(
        joint=scaled.table,
        log_u=scaled.logs[0] - log_total,
        log_v=scaled.logs[1],
        errors=np.array(errors),
        converged=converged,
        shortfall=shortfall if shortfall > tolerance else 0.0,
        empty_rows=empty_rows,
        empty_columns=empty_columns,
    )


class _Scaled:
    """`diag(factors[0]) · table · diag(factors[1])`. A step costs one matrix-vector product."""

    def __init__(self, table: Table) -> None:
        self.logs = [np.zeros(size) for size in table.shape]
        self._restart(table)

    def _restart(self, table: Table) -> None:
        self.table, self._sides = table, (table, table.T)
        self._factors = [np.ones(size) for size in table.shape]
        self._sums: list[Vector] = [table.sum(axis=1), table.sum(axis=0)]

    def marginal(self, axis: int) -> Vector:
        return self._factors[axis] * self._sums[axis]

    def errors(self, px: Vector, py: Vector) -> tuple[float, float]:
        return total_variation(self.marginal(0), px), total_variation(self.marginal(1), py)

    def step(self, axis: int, target: Vector) -> None:
        # The reciprocal of a subnormal number would overflow.
        sums = np.where(self._sums[axis] < np.finfo(np.float64).tiny, 0, self._sums[axis])
        self._factors[axis] = factors = scaling(target, sums)
        if factors.max() > _LARGEST_SCALING:
            self.absorb()
        else:
            self._sums[1 - axis] = self._sides[1 - axis] @ factors

    def absorb(self) -> None:
        u, v = self._factors
        with np.errstate(divide="ignore"):
            self.logs = [self.logs[0] + np.log(u), self.logs[1] + np.log(v)]
        table = self.table * u[:, None] * v
        self._restart(table.tocsr() if sparse.issparse(table) else table)


def _shortfall(table: Table, px: Vector, py: Vector, reached: Vector) -> float:
    """The most by which a set of rows asks for more mass than all the columns it touches have.

    By Hall's theorem, that rules the targets out. The sets tried are the rows that have `reached`
    the least of their target, which is where balancing leaves the culprits.
    """
    order = np.argsort(reached * scaling(1.0, px))
    rank = np.argsort(order)
    rows, columns = table.nonzero()
    first_touch = np.full(len(py), len(px))
    np.minimum.at(first_touch, columns, rank[rows])
    offered = np.bincount(first_touch, py, len(px) + 1)[:-1]
    return float(np.cumsum(px[order] - offered).max())
