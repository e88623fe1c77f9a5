"""The options of the synthetic experiment."""

from dataclasses import dataclass

from equipoise.core.options import Options, PathUse, option


@dataclass(frozen=True, kw_only=True)
class SimulateConfig(Options):
    """The defaults are the paper's, which leaves the number of categories and the grids open."""

    out: str = option(
        "The folder for simulation.parquet and simulation.png.", metavar="DIR", path=PathUse.OUTPUT
    )
    samples: int = option("Pairs in each sample.", 300, metavar="N", minimum=2, maximum=10**9)
    seeds: int = option("Samples behind each error.", 200, metavar="N", minimum=2, maximum=10**5)
    k: int = option("Balancing steps.", 8, metavar="K", minimum=0, maximum=1_000)
    categories: int = option("Values of X, and of Y.", 10, metavar="M", minimum=2, maximum=1_000)
    dependence: tuple[float, ...] = option(
        "Values of the second singular value s.",
        (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0),
        metavar="S,S,...",
        minimum=0,
        maximum=1,
    )
    misspecification: tuple[float, ...] = option(
        "Shares of each given marginal that are noise.",
        (0.0, 0.125, 0.25, 0.5),
        metavar="E,E,...",
        minimum=0,
        maximum=1,
    )
    seed: int = option("Draws the test function, noise and samples.", 0, metavar="S", minimum=0)
    overwrite: bool = option("Replace earlier results in --out.", False, operational=True)
