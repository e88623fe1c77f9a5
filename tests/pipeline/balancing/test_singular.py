import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from equipoise.core.errors import InputError
from equipoise.pipeline.balancing import spectrum
from support.joints import long_tailed, random_problem, singular_values


def assert_is_a_decomposition(joint, found):
    joint = joint / joint.sum()
    px, py = joint.sum(axis=1)[:, None], joint.sum(axis=0)[:, None]
    identity = np.eye(len(found.values))
    assert found.converged
    assert_allclose(found.alpha.T @ (px * found.alpha), identity, atol=1e-8)
    assert_allclose(found.beta.T @ (py * found.beta), identity, atol=1e-8)
    assert_allclose(joint @ found.beta, px * found.alpha * found.values, atol=1e-8)
    assert_allclose(joint.T @ found.alpha, py * found.beta * found.values, atol=1e-8)
    assert_allclose(found.alpha[:, :1], px > 0)


@pytest.mark.parametrize("s", [0, 0.3, 0.9, 1])
def test_the_papers_constructions_have_singular_values_s(s):
    two = np.array([[1 + s, 1 - s], [1 - s, 1 + s]]) / 4
    assert_allclose(spectrum(two).values, [1, s], atol=1e-12)
    seven = (np.ones((7, 7)) / 7 + s * (np.eye(7) - 1 / 7)) / 7
    assert_allclose(spectrum(seven).values, [1] + [s] * 6, atol=1e-12)
    assert_is_a_decomposition(seven, spectrum(seven))


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize("shape", [(1, 3), (8, 5), (4, 9)])
def test_empty_rows_and_columns_are_left_out(layout, shape):
    joint = np.pad(random_problem(0, shape)[0], (1, 2))
    found = spectrum(layout(joint))
    assert_allclose(found.values, singular_values(joint))
    assert_is_a_decomposition(joint, found)


@pytest.mark.parametrize("copies", [2, 3, 12])
def test_a_large_sparse_joint_keeps_repeated_values(copies):
    piece = long_tailed(0, 1500, 200)
    joint = sparse.block_diag([piece] * copies, format="csr")
    found = spectrum(joint)
    assert found.components == copies
    assert_allclose(found.values, np.repeat(singular_values(piece), copies)[:10], atol=1e-9)
    assert_is_a_decomposition(joint, found)


def test_a_joint_far_too_large_to_be_dense():
    pair = np.array([[1.6, 0.4], [0.4, 1.6]])
    joint = sparse.block_diag([sparse.kron(np.ones((1, 50_000)), pair), np.ones((200_000, 1))])
    joint = sparse.csr_array(joint)
    found = spectrum(joint, 3)
    assert_allclose(found.values, [1, 1, 0.6])
    assert_is_a_decomposition(joint, found)


def test_a_count_of_zero_is_refused():
    with pytest.raises(InputError, match="count must be a whole number from 1"):
        spectrum(np.eye(2), 0)
