import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from equipoise.pipeline.balancing.matrix_free import leading_singular_values
from support.joints import long_tailed, singular_values


def streamed(joint, **options):
    widths = []

    def gram(vectors):
        widths.append(vectors.shape[1])
        return joint.T @ (joint @ vectors / joint.sum(axis=1)[:, None])

    return leading_singular_values(joint.sum(axis=0), gram, **options), widths


@pytest.mark.parametrize("pieces", [1, 3, 9])
def test_finds_one_value_of_1_per_piece_and_then_the_rest(pieces):
    joint = sparse.block_diag([long_tailed(seed, 150, 60) for seed in range(pieces)], "csr")
    found, widths = streamed(joint)
    assert found.converged
    assert_allclose(found.values, singular_values(joint)[:6], atol=1e-3)
    assert found.passes == len(widths) <= 30
    assert max(widths) == 8


def test_too_few_passes_give_lower_bounds_and_say_so():
    joint = long_tailed(0, 600, 500)
    found, widths = streamed(joint, max_passes=3)
    assert (found.converged, len(widths)) == (False, 3)
    assert (found.values <= singular_values(joint)[:6] + 1e-12).all()


@pytest.mark.parametrize(
    ("joint", "expected"),
    [
        ([[1.0, 0]], [1]),
        ([[3.0, 0, 1], [1, 0, 3]], [1, 0.5]),
        (np.ones((4, 30)), [1, 0, 0, 0, 0, 0]),
        (np.eye(30), [1] * 6),
    ],
)
def test_degenerate_joints(joint, expected):
    found, _ = streamed(np.array(joint))
    assert found.converged
    assert_allclose(found.values, expected, atol=1e-7)
