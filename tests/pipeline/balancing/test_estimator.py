import math

import numpy as np
import pytest
from scipy import stats

from equipoise.core.errors import InputError
from equipoise.pipeline.balancing import asymptotic_variance, balance, estimate, estimate_ipwi
from support.joints import random_problem

# Dependent enough that σ²_0, σ²_1, σ²_2 and σ²_8 lie far more than a sampling error apart.
JOINT = np.array([[0.27, 0.03, 0.02], [0.04, 0.22, 0.03], [0.02, 0.05, 0.32]])
H = np.array([[0.5, -2.0, -3.5], [3.5, 1.0, 0.0], [7.0, 4.5, 4.0]])
PX, PY = JOINT.sum(axis=1), JOINT.sum(axis=0)
TRUTH = (JOINT * H).sum()


def draw(rng, n):
    return np.divmod(np.repeat(np.arange(9), rng.multinomial(n, JOINT.ravel())), 3)


@pytest.mark.parametrize("k", [0, 1, 2, 8])
@pytest.mark.slow
def test_monte_carlo_error_and_coverage_match_the_theory(k):
    rng, n, trials = np.random.default_rng(k), 3_000, 1_500
    samples = (draw(rng, n) for _ in range(trials))
    found = [estimate(x, y, H[x, y], PX, PY, k) for x, y in samples]

    squares = [n * (each.value - TRUTH) ** 2 for each in found]
    assert np.mean(squares) == pytest.approx(
        asymptotic_variance(JOINT, H, k), abs=3 * stats.sem(squares)
    )
    assert (
        0.93 <= np.mean([low <= TRUTH <= high for low, high in (e.interval for e in found)]) <= 0.97
    )


@pytest.mark.parametrize("estimator", [estimate, estimate_ipwi])
@pytest.mark.slow
def test_the_standard_error_counts_noise_within_a_cell(estimator):
    rng = np.random.default_rng(0)
    samples = (draw(rng, 2_000) for _ in range(300))
    found = [estimator(x, y, H[x, y] + rng.normal(size=len(x)), PX, PY) for x, y in samples]
    spread = np.std([each.value for each in found])
    assert np.mean([each.standard_error for each in found]) == pytest.approx(spread, rel=0.12)


@pytest.mark.parametrize("shape", [(5, 7), (90, 100)])
def test_is_the_mean_under_the_balanced_empirical_joint(shape):
    _, px, py, h = random_problem(0, shape)
    x, y = np.random.default_rng(0).integers(shape, size=(1_500, 2)).T
    counts = np.zeros(shape)
    np.add.at(counts, (x, y), 1)
    found = estimate(x, y, h[x, y], px, py, 3)
    assert float(found) == pytest.approx((balance(counts, px, py, 3).joint * h).sum())
    assert np.bincount(x, found.weights) == pytest.approx(px)
    assert found.fallback is None


def test_no_steps_give_students_interval():
    values = [1.0, 4, 2, 8]
    found = estimate([0, 0, 1, 1], [0, 1, 0, 1], values, [0.9, 0.1], [0.5, 0.5], 0, confidence=0.8)
    assert found.interval == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval(0.8))


@pytest.mark.parametrize(
    ("py", "reason"),
    [([0.4, 0.4, 0.2], "y = 2 is never sampled"), ([1, 0], "y = 1 is in the sample")],
)
def test_falls_back_to_the_plain_mean_and_says_so(py, reason, caplog):
    found = estimate([0, 0, 1], [0, 1, 1], [1, 2, 6], [0.5, 0.5], py, 2)
    assert found.value == pytest.approx(3)
    assert reason in found.fallback
    assert reason in caplog.text


def test_marginals_that_the_sample_cannot_meet_are_reported(caplog):
    found = estimate([0, 0, 1, 1], [0, 0, 1, 1], [1, 1, 3, 3], [0.9, 0.1], [0.5, 0.5])
    assert found.value == pytest.approx(2)
    assert "cannot be balanced to both marginals" in caplog.text


def test_a_sample_with_nothing_to_spare_claims_no_precision():
    found = estimate([0, 1], [0, 1], [1, 3], [0.5, 0.5], [0.5, 0.5], 2)
    assert (found.value, found.standard_error) == (pytest.approx(2), math.inf)


def test_ipwi_multiplies_both_likelihood_ratios():
    found = estimate_ipwi([0, 0, 0, 1], [0, 0, 1, 1], [1, 1, 1, 2], [0.5, 0.5], [0.25, 0.75])
    assert found.weights == pytest.approx([1 / 12, 1 / 12, 1 / 4, 3 / 4])
    assert found.value == pytest.approx(23 / 12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [0, 2]}, r"x\[1\] is 2, but px covers codes 0 to 1"),
        ({"y": [-1, 0]}, r"y\[0\] is -1"),
        ({"x": [0.0, 1.0]}, "x must hold integer codes"),
        ({"y": [0]}, "y has shape"),
        ({"values": [1, np.nan]}, r"values\[1\] is nan"),
        ({"values": []}, "values must be a non-empty"),
        ({"confidence": 95}, "confidence must lie between"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    good = {"x": [0, 1], "y": [0, 1], "values": [1, 2], "px": [0.5, 0.5], "py": [0.5, 0.5]}
    with pytest.raises(InputError, match=message):
        estimate(**good | change)
