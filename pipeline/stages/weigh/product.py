"""The product of a pair's weights: the keyword method's, times `--weight` or that of `--scores`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine, Sums
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.marginals import Histogram
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.annotate.columns import PairColumns
from equipoise.pipeline.stages.filter.id_lists import KeptIds
from equipoise.pipeline.stages.pairs import REASONS, Pairs
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.balance import KeywordWeights
from equipoise.pipeline.stages.weigh.stored import StoredWeights
from equipoise.pipeline.stages.weigh.strata import Strata

# Relative to the largest. A smaller weight would leave no room for the factors that may lift it.
_LEAST_WEIGHT = 1e-120
_HISTOGRAM_CELLS, _MOST_BINS = 2_000_000, 512


@dataclass(frozen=True)
class Product:
    """The pairs' weights before they are raked and normalised."""

    weights: StoredWeights
    eligible: int
    mass: float
    # The least weight above zero, and the greatest.
    span: tuple[float, float]
    # Of `--weight`, under the keyword method's weights.
    mean_own_weight: float

    @classmethod
    def of(cls, work: WorkFolder, parts: list[dict[str, Any]], mean_own_weight: float) -> Self:
        """Add up what `store_product` returned for each partition."""
        eligible, mass = (sum(each[name] for each in parts) for name in ("eligible", "mass"))
        span = min(each["least"] for each in parts), max(each["most"] for each in parts)
        return cls(StoredWeights(work), eligible, mass, span, mean_own_weight)

    def histogram(
        self, engine: Engine, partitions: range, strata: int, *, is_coarse: bool = False
    ) -> Histogram:
        """Count the pairs and add up their weights, by stratum and by bin of weight.

        A coarse histogram has one bin for each stratum.
        """
        bins = 1 if is_coarse else min(_HISTOGRAM_CELLS // strata, _MOST_BINS)
        inner_edges = np.geomspace(*self.span, bins + 1)[1:-1]
        sums = engine.sum("histogram", _histogram, partitions, self.weights, strata, inner_edges)
        return Histogram(*sums)


def store_product(work: WorkFolder, number: int, w: Vector, strata: Array) -> dict[str, Any]:
    """Store a partition's weights and strata, and return what `Product.of` needs of them."""
    StoredWeights(work).write(number, w, strata)
    return {
        "eligible": int(np.count_nonzero(w)),
        "mass": float(w.sum()),
        "least": float(w[w > 0].min(initial=1)),
        "most": float(w.max(initial=0)),
    }


@dataclass(frozen=True)
class _Factors:
    keywords: StoredWeights
    columns: PairColumns | None
    strata: Strata | None
    # Where a `subset.npy` decides the copies: its lists, and the most copies of one pair.
    listed: KeptIds | None
    most_copies: int | None


class MultiplyWeights(Step):
    """Multiplies each pair's weight by `--weight`, and finds its stratum."""

    name, phase = "weigh", "balance"
    inputs = ("balance_on",)

    def applies(self, job: Job) -> bool:
        config = job.config
        return bool(
            job.required.weight or job.required.balanced or config.budget or config.reshards
        )

    def depends_on(self, job: Job) -> object:
        return job.config.reshards and ["reshards", job.config.max_repeats]

    def run(self, context: Context, work: WorkFolder) -> None:
        pairs, columns = context.pairs, context.get(PairColumns)
        keywords = context[KeywordWeights].weights
        listed = context[KeptIds] if context.config.reshards else None
        results = work.commit_range(
            context.engine,
            "weigh",
            _multiply,
            len(pairs.partitions),
            work,
            pairs,
            _Factors(keywords, columns, context.get(Strata), listed, context.config.max_repeats),
            writes=work.parts("arrow", REASONS),
        )
        if not any(each["eligible"] for each in results):
            raise InputError("No pair has a weight above 0. Check --weight and --balance-on.")
        mean = sum(each["mass"] for each in results) * (columns.largest_weight if columns else 1)
        context.put(Product.of(work, results, mean))
        context.put(pairs.after(work))


def _multiply(number: int, work: WorkFolder, pairs: Pairs, factors: _Factors) -> dict[str, Any]:
    columns, strata = factors.columns, factors.strata
    w, reasons = factors.keywords.read(number), pairs.reasons(number)
    if columns and (own := columns.weights(number)) is not None:
        reasons[(reasons == Reason.NONE) & own.is_null().to_numpy()] = Reason.NO_WEIGHT
        given = own.fill_null(0).to_numpy()
        w = w * (given > 0) * np.maximum(given / columns.largest_weight, _LEAST_WEIGHT)
    if factors.listed:
        w = w * np.minimum(factors.listed.times(number), factors.most_copies or np.inf)
    pairs.write_reasons(work, number, reasons)
    stratum_of = np.zeros(len(w), np.int32)
    if columns and strata:
        stratum_of = strata.of(columns.values(number))
        w = w * strata.is_wanted[stratum_of]
    return store_product(work, number, w, stratum_of)


def _histogram(number: int, weights: StoredWeights, count: int, inner_edges: Vector) -> Sums:
    (w, strata), bins = weights.read_with_strata(number), len(inner_edges) + 1
    cells = strata.astype(np.int64) * bins + np.searchsorted(inner_edges, w)
    return tuple(np.bincount(cells, each, count * bins).reshape(-1, bins) for each in (w > 0, w))
