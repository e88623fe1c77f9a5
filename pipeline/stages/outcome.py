"""What the stages of a job have found, for its reports."""

from dataclasses import dataclass

from equipoise.pipeline.stages.balance import Balanced
from equipoise.pipeline.stages.columns import Columns
from equipoise.pipeline.stages.exclusion import ExcludedSet
from equipoise.pipeline.stages.filters import Filters
from equipoise.pipeline.stages.join import Join
from equipoise.pipeline.stages.joint import Blocks
from equipoise.pipeline.stages.languages import Languages
from equipoise.pipeline.stages.match import Matches
from equipoise.pipeline.stages.plan import Plan
from equipoise.pipeline.stages.sample import Drawn
from equipoise.pipeline.stages.weigh import Weighted


@dataclass(frozen=True)
class Outcome:
    plan: Plan
    joins: list[Join]
    columns: Columns
    languages: Languages | None
    excluded: list[ExcludedSet]
    filters: Filters
    matches: Matches
    balanced: Balanced
    weighted: Weighted
    drawn: Drawn

    @property
    def blocks(self) -> Blocks:
        return self.matches.blocks
