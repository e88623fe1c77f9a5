"""The mathematics of balancing, on arrays in memory.

A *joint* is a table of the probabilities, or counts, of two categorical variables: X in its rows
and Y in its columns. Its *marginals* are its row sums and column sums. In the signatures, a `Table`
is a two-dimensional NumPy array or a SciPy sparse matrix.
"""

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
