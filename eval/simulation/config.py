"""The options of the synthetic experiment."""

from dataclasses import dataclass

from equipoise.core.options import Options, PathUse, option


@dataclass(frozen=True, kw_only=True)
class SimulateConfig(Options):
    """The defaults are the paper's, which leaves the number of categories and the grids open."""

    out: str = option(
        "The folder to write simulation.parquet and simulation.png to.",
        metavar="DIR",
        path=PathUse.OUTPUT,
    )
    samples: int = option(
        "How many (X, Y) pairs each random sample has.", 300, metavar="N", minimum=2, maximum=10**9
    )
    seeds: int = option(
        "How many random samples each mean squared error is averaged over.",
        200,
        metavar="N",
        minimum=2,
        maximum=10**5,
    )
    k: int = option(
        "How many steps the balanced estimator takes.", 8, metavar="K", minimum=0, maximum=1_000
    )
    categories: int = option(
        "How many values each of X and Y can take.", 10, metavar="M", minimum=2, maximum=1_000
    )
    dependence: tuple[float, ...] = option(
        "The strengths of dependence between X and Y to try, from 0 (independent) to 1 (equal). "
        "Each is the second singular value of their joint distribution.",
        (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0),
        metavar="S,S,...",
        minimum=0,
        maximum=1,
    )
    misspecification: tuple[float, ...] = option(
        "The levels of error to try in the marginals that the estimators are given. Each is the "
        "share of the marginal that is replaced by random noise.",
        (0.0, 0.125, 0.25, 0.5),
        metavar="E,E,...",
        minimum=0,
        maximum=1,
    )
    seed: int = option(
        "The random seed for the function whose mean is estimated, the noise and the samples.",
        0,
        metavar="S",
        minimum=0,
    )
    overwrite: bool = option("Replace earlier results in --out.", False, operational=True)
