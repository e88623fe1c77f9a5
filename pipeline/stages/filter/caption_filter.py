"""The base of filters that judge each pair by its caption alone."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np
import polars as pl

from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.reasons import Reason, count_reasons
from equipoise.pipeline.stages.pairs import REASONS, Pairs
from equipoise.pipeline.stages.step import Context, Step


class CaptionFilter(Step):
    """A step that drops the pairs whose captions `drops` marks.

    The step's `name` is also the reason under which the reports count those pairs.
    """

    phase = "filter"
    # Explains the reason in the reports, as in "its caption has fewer than three words".
    meaning: ClassVar[str]

    @abstractmethod
    def drops(self, captions: pl.Series, config: CurateConfig) -> pl.Series:
        """Mark with True each caption that is to be dropped. None of them is null or blank."""

    def run(self, context: Context, work: WorkFolder) -> None:
        known = context.pairs.known_reasons.adding(self.name, self.meaning)
        pairs = replace(context.pairs, known_reasons=known)
        counts = work.commit_range(
            context.engine,
            self.name,
            self._filter,
            len(pairs.partitions),
            work,
            pairs,
            context.config,
            writes=work.parts(REASONS),
        )
        pairs.require_some(counts)
        context.put(pairs.after(work))

    def _filter(
        self, number: int, work: WorkFolder, pairs: Pairs, config: CurateConfig
    ) -> list[int]:
        table = pairs.read(number, ["caption", "reason"])
        reasons = table["reason"].to_numpy().copy()
        rows = np.flatnonzero(reasons == Reason.NONE)
        drops = self.drops(pl.Series(table["caption"].take(rows)), config).fill_null(False)
        reasons[rows[drops.to_numpy()]] = pairs.known_reasons.labels.index(self.name)
        pairs.write_reasons(work, number, reasons)
        return count_reasons(reasons)
