"""What the steps of a job have found, gathered for its reports."""

from dataclasses import dataclass
from typing import Self

from equipoise.pipeline.stages.annotate.columns import PairColumns
from equipoise.pipeline.stages.annotate.join import Joins
from equipoise.pipeline.stages.annotate.languages import Languages
from equipoise.pipeline.stages.filter.exclusion import ExcludedSets
from equipoise.pipeline.stages.match.matches import Matches
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.plan import Plan
from equipoise.pipeline.stages.step import Context
from equipoise.pipeline.stages.weigh.balance import KeywordWeights
from equipoise.pipeline.stages.weigh.budget import Budget
from equipoise.pipeline.stages.weigh.sample import Drawn
from equipoise.pipeline.stages.weigh.weights import Weighted


@dataclass(frozen=True)
class Outcome:
    """The results of the steps. Those that are None belong to steps that did not apply."""

    plan: Plan
    pairs: Pairs
    joins: Joins
    languages: Languages | None
    columns: PairColumns | None
    excluded: ExcludedSets | None
    matches: Matches
    balanced: KeywordWeights
    budget: Budget | None
    weighted: Weighted
    drawn: Drawn

    @classmethod
    def of(cls, context: Context) -> Self:
        """Gather the results from a job whose samples have been drawn."""
        return cls(
            context[Plan],
            context.pairs,
            context[Joins],
            context.get(Languages),
            context.get(PairColumns),
            context.get(ExcludedSets),
            context[Matches],
            context[KeywordWeights],
            context.get(Budget),
            context[Weighted],
            context[Drawn],
        )
