"""The mathematics of balancing: arrays in, arrays out, with no files and no Ray."""

from typing import TYPE_CHECKING

from equipoise.pipeline.lazy import lazy_exports

if TYPE_CHECKING:
    from equipoise.pipeline.balancing.estimator import Estimate, estimate, estimate_ipwi
    from equipoise.pipeline.balancing.raking import Balanced, balance
    from equipoise.pipeline.balancing.singular import Spectrum, spectrum
    from equipoise.pipeline.balancing.variance import asymptotic_variance

__all__ = [
    "Balanced",
    "Estimate",
    "Spectrum",
    "asymptotic_variance",
    "balance",
    "estimate",
    "estimate_ipwi",
    "spectrum",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Balanced": "raking",
        "Estimate": "estimator",
        "Spectrum": "singular",
        "asymptotic_variance": "variance",
        "balance": "raking",
        "estimate": "estimator",
        "estimate_ipwi": "estimator",
        "spectrum": "singular",
    },
)
