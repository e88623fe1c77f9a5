import math

import numpy as np
import pytest

from equipoise.pipeline.balancing.marginals import Histogram, Marginal, rake, within_room
from equipoise.pipeline.balancing.rounding import round_strata


def grid(shape, rng):
    """A stratum for each cell, with a random target along each axis."""
    places = np.indices(shape).reshape(len(shape), -1)
    return [
        Marginal(each, rng.dirichlet(np.full(n, 20))) for each, n in zip(places, shape, strict=True)
    ]


def test_without_a_cap_it_is_plain_iterative_proportional_fitting():
    rng = np.random.default_rng(0)
    table, marginals = rng.pareto(1, (3, 4, 5)), grid((3, 4, 5), rng)
    raked = rake(Histogram(np.ones((60, 1)), table.reshape(-1, 1)), marginals, 1000, math.inf)
    for _ in range(500):
        for axis, marginal in enumerate(marginals):
            others = tuple({0, 1, 2} - {axis})
            table = table * np.expand_dims(marginal.target / table.sum(others), others)
    assert raked.converged
    assert raked.expected == pytest.approx(1000 * table.ravel(), rel=1e-6)


@pytest.mark.parametrize("spread", [0.1, 3, 30])
def test_under_a_cap_the_expected_copies_meet_every_target(spread):
    rng = np.random.default_rng(1)
    weights, marginals = np.exp(spread * rng.normal(size=(12, 50))), grid((3, 4), rng)
    raked = rake(Histogram(np.ones((12, 50)), weights), marginals, 300, 1)
    assert raked.expected == pytest.approx(np.minimum(1, raked.factors[:, None] * weights).sum(1))
    for marginal in marginals:
        assert marginal.totals(raked.expected) == pytest.approx(300 * marginal.target, abs=1e-4)
    assert np.linalg.matrix_rank(np.log(raked.factors).reshape(3, 4), tol=1e-6) <= 2


def test_targets_that_conflict_end_with_the_last_one_met():
    same = np.arange(2)
    marginals = [Marginal(same, np.array([0.5, 0.5])), Marginal(same, np.array([0.9, 0.1]))]
    raked = rake(Histogram(np.full((2, 1), 100.0), np.ones((2, 1))), marginals, 50, 1)
    assert not raked.converged
    assert raked.expected == pytest.approx([45, 5])


def test_what_a_value_has_no_room_for_goes_to_the_others_in_proportion():
    goal = within_room(100, np.array([0.4, 0.3, 0.2, 0.1]), np.array([10.0, 40, 99, 99]))
    assert goal == pytest.approx([10, 40, 100 / 3, 50 / 3])


@pytest.mark.parametrize(
    ("shape", "size"), [((7,), 100), ((5, 6), 77), ((60, 60), 300), ((4, 5, 6, 3), 500)]
)
def test_rounding_keeps_every_marginal_to_within_a_copy(shape, size):
    rng = np.random.default_rng(2)
    marginals = grid(shape, rng)
    for _ in range(5):
        expected = size * rng.dirichlet(np.ones(math.prod(shape)))
        copies = round_strata(expected, marginals, size, rng)
        assert copies.sum() == size
        assert np.abs(copies - expected).max() < 1
        assert max(np.abs(each.totals(copies - expected)).max() for each in marginals) < 1


def test_among_many_strata_rounding_keeps_the_share_of_small_and_large_ones():
    rng = np.random.default_rng(3)
    marginals, expected = grid((60, 60), rng), 600 * rng.dirichlet(np.ones(3600))
    mean = np.mean([round_strata(expected, marginals, 600, rng) for _ in range(20)], axis=0)
    by_size = np.argsort(expected).reshape(4, -1)
    assert mean[by_size].sum(1) == pytest.approx(expected[by_size].sum(1), abs=0.01 * 600)
