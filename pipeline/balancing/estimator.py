"""The mean of paired samples, improved by knowing the marginal of each half of the pair."""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.balancing import checks
from equipoise.pipeline.balancing.cells import Cells, X, Y
from equipoise.pipeline.balancing.raking import balance
from equipoise.pipeline.balancing.step import Vector, scaling

log = logging.getLogger("equipoise")


@dataclass(frozen=True)
class Estimate:
    """An estimate of a mean, with its uncertainty. `float(result)` gives its value.

    The standard error and the interval assume that the given marginals are the true ones.

    Attributes:
        value: The estimate, which equals `weights @ values`.
        standard_error: Its standard error, for a large sample.
        interval: The lower and upper ends of its confidence interval.
        weights: The weight of each observation.
        fallback: The reason, if the plain mean was returned instead of the balanced one. Otherwise
            None.
    """

    value: float
    standard_error: float
    interval: tuple[float, float]
    weights: Vector = field(repr=False, compare=False)
    fallback: str | None = None

    def __float__(self) -> float:
        return self.value


def estimate(
    x: ArrayLike,
    y: ArrayLike,
    values: ArrayLike,
    px: ArrayLike,
    py: ArrayLike,
    k: int | None = None,
    *,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate a mean, using the known marginals of X and Y to reduce its variance.

    The observations are reweighted by k balancing steps. If a category with a positive marginal was
    never observed, or one with a zero marginal was, the function logs a warning and returns the
    plain mean, as the paper does.

    Args:
        x: The category of X for each observation, as an index into `px`.
        y: The category of Y for each observation, as an index into `py`.
        values: The quantity to average, for each observation.
        px: The true marginal of X, as probabilities or counts.
        py: The true marginal of Y, with the same total as `px`.
        k: The number of balancing steps. 0 gives the plain mean, and None runs until convergence.
        confidence: The confidence level of the interval.

    Raises:
        InputError: If the lengths disagree, an index is out of range, a marginal is negative, or a
            number is not finite.
    """
    checks.whole_number("k", k)
    sample, values, px, py = _checked(x, y, values, px, py, confidence)
    fallback = None if k == 0 else support_mismatch(sample, px, py)
    if fallback:
        log.warning("Using the plain mean: %s.", fallback)
        k = 0
    ratios = balanced_ratios(sample, px, py, k)
    influence = balanced_influence(sample, values, ratios, k)
    found = _summary(sample, values, ratios, influence, _fitted_means(sample, k), confidence)
    return replace(found, fallback=fallback)


def estimate_ipwi(
    x: ArrayLike,
    y: ArrayLike,
    values: ArrayLike,
    px: ArrayLike,
    py: ArrayLike,
    *,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate a mean by importance weighting, which is the paper's baseline (IPWI).

    Each observation is weighted by the ratio of the true to the observed marginal of X, times the
    same ratio for Y. These weights need not sum to 1. The arguments and errors are those of
    `estimate`.
    """
    sample, values, px, py = _checked(x, y, values, px, py, confidence)
    ratios = ipwi_ratios(sample, px, py)
    return _summary(sample, values, ratios, ipwi_influence(sample, values, ratios), 1, confidence)


def support_mismatch(sample: Cells, px: Vector, py: Vector) -> str | None:
    for name, observed, target in zip("xy", sample.marginals, (px, py), strict=True):
        for code in np.flatnonzero((observed > 0) != (target > 0))[:1]:
            seen = "is in the sample" if observed[code] else "is never sampled"
            return f"{name} = {code} {seen}, but p{name}[{code}] is {target[code]:.3g}"
    return None


def balanced_ratios(cells: Cells, px: Vector, py: Vector, k: int | None) -> Vector:
    """The factor by which balancing multiplies the mass of each point."""
    balanced = balance(cells.table(), px, py, k)
    if k is None and not balanced.converged:
        log.warning(
            "The sample cannot be balanced to both marginals: they stay %.3g away after %d steps.",
            balanced.errors[-1].max(),
            balanced.steps,
        )
    return np.exp(balanced.log_u[cells.codes[X]] + balanced.log_v[cells.codes[Y]])


def balanced_influence(cells: Cells, h: Vector, ratios: Vector, k: int | None) -> Vector:
    """Each point's first-order effect on the estimate. Their variance is n times the estimate's."""
    return ratios * replace(cells, mass=cells.mass * ratios).residual(h, k)


def ipwi_ratios(cells: Cells, px: Vector, py: Vector) -> Vector:
    u, v = scaling(px, cells.marginals[X]), scaling(py, cells.marginals[Y])
    return u[cells.codes[X]] * v[cells.codes[Y]]


def ipwi_influence(cells: Cells, h: Vector, ratios: Vector) -> Vector:
    weighted = ratios * h
    return weighted - cells.conditional_mean(X, weighted) - cells.conditional_mean(Y, weighted)


def _checked(
    x: ArrayLike, y: ArrayLike, values: ArrayLike, px: ArrayLike, py: ArrayLike, confidence: float
) -> tuple[Cells, Vector, Vector, Vector]:
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {quote(confidence)}.")
    h = checks.real_array("values", values, 1, signed=True)
    px, py = checks.marginals(px, py)
    codes = checks.codes("x", x, len(h), len(px)), checks.codes("y", y, len(h), len(py))
    return Cells(codes, np.full(len(h), 1 / len(h)), (len(px), len(py))), h, px, py


def _fitted_means(sample: Cells, k: int | None) -> int:
    """The degrees of freedom that the residuals have lost."""
    rows, columns = (int(np.count_nonzero(marginal)) for marginal in sample.marginals)
    if k in (0, 1):
        return rows if k else 1
    return rows + columns - (int(sample.components().max()) + 1)


def _summary(
    sample: Cells, h: Vector, ratios: Vector, influence: Vector, fitted: int, confidence: float
) -> Estimate:
    weights = sample.mass * ratios
    value, freedom = float(weights @ h), len(h) - fitted
    if freedom < 1:
        return Estimate(value, math.inf, (-math.inf, math.inf), weights)
    error = math.sqrt(sample.variance(influence) / freedom)
    margin = error * float(stdtrit(freedom, (1 + confidence) / 2))
    return Estimate(value, error, (value - margin, value + margin), weights)
