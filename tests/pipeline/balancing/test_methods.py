"""The blockwise methods against the contract's formulas on one dense matrix."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix

from equipoise.pipeline.balancing import methods
from equipoise.pipeline.balancing.block import Block
from equipoise.pipeline.balancing.target import Aim, tail_threshold


class SplitJoint:
    def __init__(self, matrix):
        parts = map(csr_matrix, np.array_split(matrix, 3))
        self.blocks = [
            Block(each.indptr.astype(np.int64), each.indices, each.shape[1]) for each in parts
        ]

    def sum(self, label, step, *shared):
        return tuple(map(sum, zip(*(step(block, *shared) for block in self.blocks), strict=True)))


def plain_weights(method, a, threshold, rounds):
    if method == "single":
        a = np.eye(a.shape[1])[np.where(a > 0, a.sum(0), np.inf).argmin(1)]
    a = a[:, a.any(0)]
    m, c = len(a), a.sum(0)
    target = np.minimum(c, threshold) / np.minimum(c, threshold).sum()
    v, w = np.ones(len(c)), np.ones(m)
    for _ in range(rounds):
        if method == "metaclip":
            w = 1 - np.prod(1 - a * np.minimum(1, threshold / c), axis=1)
        elif method == "pooled":
            w = w * (a @ (target / (a.T @ w / (a.T @ w).sum()))) / a.sum(1)
        else:
            u = 1 / (m * (a @ v))
            v = target / (a.T @ u)
            w = u * (a @ v)
    return w / w.sum()


def long_tailed(seed):
    return (np.random.default_rng(seed).random((90, 30)) < 0.5 / np.arange(1, 31) ** 1.3) * 1.0


@pytest.mark.parametrize("rounds", [1, 5])
@pytest.mark.parametrize("method", ["balance", "single", "pooled", "metaclip"])
def test_weights_and_diagnostics_follow_the_formulas(method, rounds):
    for seed in range(5):
        a = long_tailed(seed)
        joint, matched = SplitJoint(a), a.any(1)
        solution = methods.solve(
            method, joint, methods.take_census(joint), Aim(threshold=4), rounds
        )
        w = np.concatenate([solution.weights.of(block) for block in joint.blocks])
        assert w[matched] == pytest.approx(plain_weights(method, a[matched], 4, rounds), rel=1e-10)
        assert not w[~matched].any()
        last, shares = solution.steps[-1], a.T @ w / (a.T @ w).sum()
        assert last.effective_size == pytest.approx(1 / (w @ w))
        assert last.curated_distance == pytest.approx(np.abs(shares - solution.target).sum() / 2)
        assert last.pair_distance == pytest.approx(np.abs(w - matched / matched.sum()).sum() / 2)


def test_each_step_of_balance_meets_the_marginal_that_it_fits():
    joint = SplitJoint(long_tailed(0))
    steps = methods.solve("balance", joint, methods.take_census(joint), Aim(threshold=4), 3).steps
    assert [step.fitted for step in steps] == ["nothing", *["pairs", "keywords"] * 3]
    assert all(step.pair_distance < 1e-12 < step.keyword_distance for step in steps[1::2])
    assert all(step.keyword_distance < 1e-12 < step.pair_distance for step in steps[2::2])


@pytest.mark.parametrize(
    ("share", "threshold"), [(0, 1), (0.1, 1), (0.11, 3), (0.25, 3), (0.26, 15), (1, 15)]
)
def test_the_tail_share_gives_the_smallest_threshold_that_holds_it(share, threshold):
    assert tail_threshold(np.array([15.0, 0, 1, 3, 1]), share) == threshold
