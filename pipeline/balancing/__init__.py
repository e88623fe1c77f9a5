"""The mathematics of balancing: arrays in, arrays out, with no files and no Ray."""

from typing import TYPE_CHECKING

from equipoise.core.exports import lazy_exports

if TYPE_CHECKING:
    from equipoise.pipeline.balancing.estimator import Estimate as Estimate
    from equipoise.pipeline.balancing.estimator import estimate as estimate
    from equipoise.pipeline.balancing.estimator import estimate_ipwi as estimate_ipwi
    from equipoise.pipeline.balancing.raking import Balanced as Balanced
    from equipoise.pipeline.balancing.raking import balance as balance
    from equipoise.pipeline.balancing.singular import Spectrum as Spectrum
    from equipoise.pipeline.balancing.singular import spectrum as spectrum
    from equipoise.pipeline.balancing.variance import asymptotic_variance as asymptotic_variance
else:
    __all__, __getattr__ = lazy_exports(__file__)
