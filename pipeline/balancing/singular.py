"""The singular value decomposition of a joint's conditional-mean operators."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from equipoise.pipeline.balancing import checks
from equipoise.pipeline.balancing.cells import Cells, Y
from equipoise.pipeline.balancing.checks import Table
from equipoise.pipeline.balancing.matrix_free import Columns, top_eigenpairs
from equipoise.pipeline.balancing.step import Vector

_DENSE_CELLS = 1_000_000
_LEADING_FEW = 10
_MAX_PASSES = 2_000
_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The singular values and functions of a joint, as `spectrum` returns them.

    They satisfy `E[α_j(X) | Y] = s_j β_j(Y)` and `E[β_j(Y) | X] = s_j α_j(X)`.

    Attributes:
        values: The singular values `1 = s_1 ≥ s_2 ≥ …`.
        alpha: Column j is α_j. The columns are orthonormal under the marginal of X, and 0 where it
            has no mass.
        beta: The same for β_j and Y.
        components: The number of groups of rows and columns that share no mass with each other.
            Each gives one singular value of 1.
        converged: False if the iteration for a large sparse joint reached its limit. `values` are
            then lower bounds.
    """

    values: Vector
    alpha: Columns
    beta: Columns
    components: int
    converged: bool


def spectrum(joint: Table, count: int | None = None) -> Spectrum:
    """Compute the singular values of a joint, which say how fast balancing converges.

    Empty rows and columns are left out of the decomposition.

    Args:
        joint: A dense or sparse table of probabilities or counts. A sparse one of over a million
            cells is never made dense.
        count: How many values to compute. The default is all of them, or 10 for such a large table.

    Raises:
        InputError: If an entry is negative or not finite.
    """
    checks.whole_number("count", count, minimum=1)
    joint, _ = checks.distribution("joint", joint, 2)
    px, py = joint.sum(axis=1), joint.sum(axis=0)
    rows, columns = np.flatnonzero(px), np.flatnonzero(py)
    root_x, root_y = np.sqrt(px[rows])[:, None], np.sqrt(py[columns])[:, None]
    normalised = joint[rows][:, columns] * (1 / root_x) * (1 / root_y.T)
    is_large = sparse.issparse(joint) and len(rows) * len(columns) > _DENSE_CELLS
    rank = min(normalised.shape)
    count = min(count or (_LEADING_FEW if is_large else rank), rank)

    support = Cells.of(normalised)
    component_of = np.empty(len(columns), np.intp)
    component_of[support.codes[Y]] = support.components()
    components = int(component_of.max()) + 1

    # Adding the constant pair once more lifts it to 2, so it comes first even among ties at 1.
    if is_large:
        pieces = sparse.csr_array((root_y[:, 0], (np.arange(len(columns)), component_of)))
        span, converged = _leading_span(normalised.tocsr(), pieces, count)
        lifted = normalised @ span + root_x @ (root_y.T @ span)
        left, values, rotation = np.linalg.svd(lifted, full_matrices=False)
        right = span @ rotation.T
    else:
        left, values, transposed = np.linalg.svd(normalised + root_x @ root_y.T, False)
        right, converged = transposed.T, True
    values[:components] = 1

    alpha, beta = np.zeros((len(px), count)), np.zeros((len(py), count))
    alpha[rows], beta[columns] = left[:, :count] / root_x, right[:, :count] / root_y
    alpha[rows, 0] = beta[columns, 0] = 1
    return Spectrum(values[:count].clip(0, 1), alpha, beta, components, converged)


def _leading_span(normalised: Table, pieces: Table, count: int) -> tuple[Columns, bool]:
    """An orthonormal basis of the first right singular vectors.

    Those of value 1 are known, one per connected piece, so only the rest take iteration.
    """
    size, components = pieces.shape
    norms = np.sqrt((pieces * pieces).sum(axis=0))
    units = (pieces * (1 / norms)).tocsr()
    known = min(count, components)
    # The constant function, then single pieces.
    mixtures = np.column_stack([norms, np.eye(components, known - 1)])
    _, rest, _, converged = top_eigenpairs(
        lambda vectors: normalised.T @ (normalised @ vectors),
        lambda vectors: vectors - units @ (units.T @ vectors),
        (size, count - known),
        _MAX_PASSES,
        _TOLERANCE,
    )
    return np.hstack([units @ np.linalg.qr(mixtures)[0], rest]), converged
