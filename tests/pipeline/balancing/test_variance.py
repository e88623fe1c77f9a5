import numpy as np
import pytest
from scipy import linalg, sparse

from equipoise.core.errors import InputError
from equipoise.pipeline.balancing import asymptotic_variance, spectrum
from support.joints import random_problem


def closed_form(joint, h, k):
    """The paper's corollary, in the coordinates of the singular functions."""
    found = spectrum(joint)
    h = h - (joint * h).sum()
    s = found.values[1:]
    u = (joint * h).sum(axis=1) @ found.alpha[:, 1:]
    v = (joint * h).sum(axis=0) @ found.beta[:, 1:]
    if k is not None and k % 2 == 0:
        u, v = v, u  # The last step's operator acts first.
    share = 1 if k is None else 1 - s ** (2 * (k - 1))
    return (joint * h**2).sum() - (u**2 + share * (v - s * u) ** 2 / (1 - s**2)).sum()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("k", [1, 2, 3, 4, 8, 9, 10**12, None])
def test_the_operators_agree_with_the_closed_form(seed, k):
    joint, _, _, h = random_problem(seed, (6, 6))
    assert asymptotic_variance(joint, h, k) == pytest.approx(closed_form(joint, h, k), rel=1e-10)


def test_no_steps_leave_the_plain_variance():
    joint, _, _, h = random_problem(0)
    expected = np.cov(h.ravel(), aweights=joint.ravel(), ddof=0)
    assert asymptotic_variance(joint, h, 0) == pytest.approx(expected)


def test_an_additive_function_has_no_variance_in_the_limit():
    joint, px, py, _ = random_problem(0)
    assert asymptotic_variance(joint, px[:, None] + py) == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize("k", [3, None])
def test_a_disconnected_sparse_joint_averages_its_pieces(k):
    (a, _, _, f), (b, _, _, g) = random_problem(0), random_problem(1, (4, 3))
    joint = sparse.block_diag([a, b, np.zeros((1, 1))])
    h = linalg.block_diag(f, g + 5, 0)
    expected = pytest.approx((asymptotic_variance(a, f, k) + asymptotic_variance(b, g, k)) / 2)
    assert asymptotic_variance(joint, h, k) == expected
    assert asymptotic_variance(joint, sparse.csr_matrix(h), k) == expected


@pytest.mark.parametrize(
    ("h", "message"), [(np.ones((2, 3)), "h has shape"), ([[0, np.nan], [0, 0]], r"h\[0, 1\]")]
)
def test_a_bad_function_is_refused(h, message):
    with pytest.raises(InputError, match=message):
        asymptotic_variance(np.eye(2), h)
