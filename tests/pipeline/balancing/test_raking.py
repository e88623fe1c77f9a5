import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from equipoise.core.errors import InputError
from equipoise.pipeline.balancing import balance
from support.joints import random_problem

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
HALVES = [0.5, 0.5]


@pytest.mark.parametrize("shape", [(1, 4), (6, 6), (40, 9), (3, 50)])
def test_agrees_with_pot_sinkhorn(shape):
    import ot

    joint, px, py, _ = random_problem(0, shape)
    result = balance(joint, px, py)
    assert result.converged
    assert_allclose(result.joint, ot.sinkhorn(px, py, -np.log(joint), 1, stopThr=1e-14), atol=1e-11)


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("k", [0, 1, 2, 5])
def test_takes_exactly_k_steps_rows_first(layout, k):
    joint, px, py, _ = random_problem(1)
    expected, errors = joint.copy(), []
    for step in range(k + 1):
        if step % 2:
            expected *= (px / expected.sum(axis=1))[:, None]
        elif step:
            expected *= py / expected.sum(axis=0)
        errors.append([abs(expected.sum(1) - px).sum() / 2, abs(expected.sum(0) - py).sum() / 2])
    counts = layout(300 * joint)

    result = balance(counts, px, py, k)

    assert sparse.issparse(result.joint) == sparse.issparse(counts)
    assert_allclose(sparse.csr_array(result.joint).toarray(), expected)
    assert_allclose(result.u[:, None] * 300 * joint * result.v, expected)
    assert_allclose(result.errors, errors, atol=1e-15)
    assert (result.steps, result.converged, result.shortfall) == (k, False, 0)
    assert counts.sum() == pytest.approx(300)


def test_a_looser_tolerance_stops_at_the_first_step_within_it():
    joint, px, py, _ = random_problem(2)
    worst = balance(joint, px, py, tolerance=1e-3).errors.max(axis=1)
    assert worst[-1] <= 1e-3 < worst[-2]


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
def test_empty_rows_and_columns_are_reported(layout):
    joint = layout([[1.0, 2, 0], [0, 0, 0], [3, 1, 0]])
    result = balance(joint, [0.4, 0.2, 0.4], [0.35, 0.35, 0.3])
    assert (list(result.empty_rows), list(result.empty_columns)) == ([1], [2])
    assert not result.converged
    assert result.shortfall == pytest.approx(0.3)
    assert_allclose(result.joint.sum(axis=0), [0.35, 0.35, 0])


def test_a_target_of_zero_removes_its_row():
    result = balance(np.ones((3, 2)), [0.5, 0, 0.5], HALVES)
    assert result.converged
    assert_allclose(result.joint, [[0.25, 0.25], [0, 0], [0.25, 0.25]])


@pytest.mark.parametrize("seed", range(12))
def test_the_shortfall_is_what_a_maximum_flow_cannot_place(seed):
    _, px, py, noise = random_problem(seed)
    support = noise > 0.3
    rows, columns = support.nonzero()
    limits = np.vstack([np.eye(5)[rows].T, np.eye(7)[columns].T])
    placed = -optimize.linprog(-np.ones(len(rows)), limits, np.append(px, py)).fun

    result = balance(support, px, py)

    assert result.shortfall == pytest.approx(1 - placed, abs=1e-9)
    assert result.converged == (placed > 1 - 1e-9)
    assert result.steps < 20_000


def test_many_steps_toward_impossible_targets_stay_finite():
    result = balance(np.eye(2), [0.99, 0.01], [0.01, 0.99], 2_000)
    assert_allclose(result.joint, np.diag([0.01, 0.99]))
    assert_allclose(np.exp(result.log_u + result.log_v), [0.01, 0.99])
    assert result.shortfall == pytest.approx(0.98)


def test_a_tiny_entry_is_not_mistaken_for_a_missing_one():
    result = balance([[1, 1e-200], [1e-200, 1]], [0.7, 0.3], [0.3, 0.7])
    assert result.converged
    assert_allclose(result.joint, [[0.3, 0.4], [0, 0.3]], atol=1e-9)


def test_targets_met_only_in_the_limit_end_at_max_steps():
    result = balance([[1, 1], [0, 1]], HALVES, HALVES, max_steps=100)
    assert (result.steps, result.converged, result.shortfall) == (100, False, 0)


@pytest.mark.parametrize("scale", [1e-320, 1e308])
def test_the_scale_of_the_input_does_not_matter(scale):
    assert_allclose(balance(np.full((2, 2), scale), HALVES, HALVES, 2).joint, 0.25)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"joint": [[1, -2], [1, 1]]}, r"joint\[0, 1\] is -2"),
        ({"joint": sparse.csc_array([[0, 1], [np.nan, 1]])}, r"joint\[1, 0\] is nan"),
        ({"joint": np.zeros((2, 2))}, "joint has no mass"),
        ({"joint": [1, 2]}, "joint must be a non-empty 2-D"),
        ({"joint": [["a", "b"]]}, "joint must be an array of real numbers"),
        ({"px": [np.inf, 1]}, r"px\[0\] is inf"),
        ({"py": [1.5, -0.5]}, r"py\[1\] is -0.5"),
        ({"py": [0.5, 0.6]}, "px sums to 1 and py to 1.1"),
        ({"px": [1.0]}, r"shape \(2, 2\), but px and py give \(1, 2\)"),
        ({"k": -1}, "k must be a whole number"),
        ({"k": 1.5}, "k must be a whole number"),
        ({"tolerance": np.nan}, "tolerance must be"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        balance(**{"joint": np.ones((2, 2)), "px": HALVES, "py": HALVES, **change})


def test_the_shared_step_loads_without_scipy():
    code = "import sys, equipoise.pipeline.balancing.step; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
