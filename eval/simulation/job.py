"""The paper's synthetic experiment: three estimators of a mean, measured and predicted."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from equipoise.core.errors import InputError
from equipoise.core.files import arrow, storage
from equipoise.core.output.lock import exclusive
from equipoise.core.progress import progress
from equipoise.eval.simulation.config import SimulateConfig
from equipoise.eval.simulation.figure import draw
from equipoise.pipeline.balancing import estimator
from equipoise.pipeline.balancing.cells import Cells
from equipoise.pipeline.balancing.step import Vector

MAX_LEVELS = 12


@dataclass(frozen=True)
class Simulation:
    """`results` has a row per dependence, misspecification and estimator."""

    results: pl.DataFrame
    table_url: str
    figure_url: str


def simulate(config: SimulateConfig) -> Simulation:
    """Run the experiment, and write its table and its figure into `config.out`."""
    if not config.dependence or not 1 <= len(config.misspecification) <= MAX_LEVELS:
        raise InputError(
            f"Give at least one --dependence, and 1 to {MAX_LEVELS} levels of --misspecification."
        )
    out = storage.absolute(config.out)
    table_url, figure_url = f"{out}/simulation.parquet", f"{out}/simulation.png"
    with exclusive(out):
        for url in (table_url, figure_url):
            if storage.exists(url) and not config.overwrite:
                raise InputError(f"{url} exists. Pass --overwrite, or use another --out.")
        results = pl.DataFrame(list(_rows(config)))
        options = config.as_json(operational=False)
        del options["out"]
        arrow.write_parquet(table_url, results, metadata={"options": json.dumps(options)})
        with storage.atomic_writer(figure_url) as file:
            draw(results, config).savefig(file, format="png", dpi=150)
    return Simulation(results, table_url, figure_url)


def dependent_joint(categories: int, s: float) -> NDArray[np.float64]:
    """Uniform marginals, and every singular value after the first equal to s."""
    return ((1 - s) / categories + s * np.eye(categories)) / categories


def _rows(config: SimulateConfig) -> Iterator[dict[str, float | str]]:
    rng, m = np.random.default_rng(config.seed), config.categories
    h = np.abs(rng.standard_normal((m, m)))
    noise = rng.dirichlet(np.ones(m), size=2)
    grid = sorted(set(config.dependence))
    with progress("simulate", len(grid), unit="joint") as advance:
        for s in grid:
            population = Cells.of(dependent_joint(m, s))
            stream = rng.integers(2**63)
            for level in sorted(set(config.misspecification)):
                px, py = (1 - level) / m + level * noise
                # Every level of noise sees the same samples.
                samples = _samples(population, config, np.random.default_rng(stream))
                for row in _compare(_Problem(h, px, py, config.k), population, samples, config):
                    yield {"dependence": s, "misspecification": level, **row}
            advance(1)


@dataclass(frozen=True)
class _Problem:
    """Estimate the mean of `h` when told that the marginals are `px` and `py`."""

    h: NDArray[np.float64]
    px: Vector
    py: Vector
    k: int

    def falls_back(self, cells: Cells) -> bool:
        return self.k > 0 and estimator.support_mismatch(cells, self.px, self.py) is not None

    def ratios(self, cells: Cells) -> dict[str, Vector]:
        k = 0 if self.falls_back(cells) else self.k
        return {
            "plain": np.ones(len(cells.mass)),
            "ipwi": estimator.ipwi_ratios(cells, self.px, self.py),
            "balanced": estimator.balanced_ratios(cells, self.px, self.py, k),
        }

    def estimates(self, cells: Cells) -> dict[str, float]:
        terms = cells.mass * self.h[cells.codes]
        return {name: float(terms @ ratios) for name, ratios in self.ratios(cells).items()}

    def variances(self, population: Cells) -> dict[str, float]:
        """To first order. With true marginals, that of `balanced` is the paper's σ²_k."""
        h, ratios = self.h[population.codes], self.ratios(population)
        influences = {
            "plain": h,
            "ipwi": estimator.ipwi_influence(population, h, ratios["ipwi"]),
            "balanced": estimator.balanced_influence(population, h, ratios["balanced"], self.k),
        }
        return {name: population.variance(each) for name, each in influences.items()}


def _compare(
    problem: _Problem, population: Cells, samples: Iterator[Cells], config: SimulateConfig
) -> Iterator[dict[str, float | str]]:
    limits, variances = problem.estimates(population), problem.variances(population)
    truth = limits["plain"]
    estimates, fallbacks = [], 0
    for sample in samples:
        estimates.append(problem.estimates(sample))
        fallbacks += problem.falls_back(sample)
    for name, limit in limits.items():
        squares = np.array([(each[name] - truth) ** 2 for each in estimates])
        yield {
            "estimator": name,
            "mse": squares.mean(),
            "mse_error": squares.std(ddof=1) / np.sqrt(len(squares)),
            "predicted": (limit - truth) ** 2 + variances[name] / config.samples,
            "bias": limit - truth,
            "fallbacks": fallbacks if name == "balanced" else 0,
        }


def _samples(
    population: Cells, config: SimulateConfig, rng: np.random.Generator
) -> Iterator[Cells]:
    """Empirical measures, as counts per cell."""
    rows, columns = population.codes
    for _ in range(config.seeds):
        counts = rng.multinomial(config.samples, population.mass)
        seen = counts > 0
        yield Cells((rows[seen], columns[seen]), counts[seen] / config.samples, population.shape)
