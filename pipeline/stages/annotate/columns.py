"""Applies the options that read columns, once the pool's own have met the joined ones."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.errors import InputError, quote
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.required_columns import RequiredColumns
from equipoise.pipeline.reasons import Reason, count_reasons
from equipoise.pipeline.sql import numbers, where
from equipoise.pipeline.stages.annotate.join import Joins
from equipoise.pipeline.stages.annotate.languages import Languages
from equipoise.pipeline.stages.pairs import REASONS, Pairs
from equipoise.pipeline.stages.read.plan import Plan
from equipoise.pipeline.stages.step import Context, Step

_VALUE, _SCORE, _LABEL = "value:", "score:", "label:"
# A column of text with more values than this in one partition is free text, and gets no chart.
_MOST_LABELS = 1000


@dataclass(frozen=True)
class PairColumns:
    """Each pair's `--weight`, its values to balance on, and its scores for the report."""

    work: WorkFolder
    largest_weight: float
    # The columns in use that hold numbers throughout, with a range that takes in nearly all.
    score_ranges: tuple[tuple[str, float, float], ...]
    # The columns in use that hold a few texts, or true and false.
    label_names: tuple[str, ...]

    def weights(self, number: int) -> pl.Series | None:
        """Read a partition's values of `--weight`, or None if the job has no such weight."""
        stored = pl.DataFrame(self.work.read(number))
        return stored["weight"] if "weight" in stored.columns else None

    def values(self, number: int) -> pl.DataFrame:
        """Read a partition's values, as text, in the columns of `--balance-on`."""
        return self._named(number, _VALUE)

    def scores(self, number: int) -> pl.DataFrame:
        """Read a partition's values in the columns of `score_ranges`."""
        stored = self._named(number, _SCORE)
        return pl.DataFrame([stored[name] for name, _, _ in self.score_ranges])

    def labels(self, number: int) -> pl.DataFrame:
        """Read a partition's values, as text, in the columns of `label_names`."""
        return pl.DataFrame(
            [each for each in self._named(number, _LABEL) if each.name in self.label_names]
        )

    def _named(self, number: int, prefix: str) -> pl.DataFrame:
        own = (
            each for each in pl.DataFrame(self.work.read(number)) if each.name.startswith(prefix)
        )
        return pl.DataFrame([each.alias(each.name.removeprefix(prefix)) for each in own])


@dataclass(frozen=True)
class _Task:
    work: WorkFolder
    pairs: Pairs
    joins: Joins
    languages: Languages | None
    required: RequiredColumns


class ApplyColumns(Step):
    """Evaluates `--where` and `--weight`, and stores the columns to balance on and to chart."""

    name, phase = "columns", "filter"

    def depends_on(self, job: Job) -> object:
        required = job.required
        return required.where, required.weight, list(required.balanced), required.scores

    def applies(self, job: Job) -> bool:
        required = job.required
        return bool(required.where or required.weight or required.balanced or required.scores)

    def run(self, context: Context, work: WorkFolder) -> None:
        pairs, required = context.pairs, context.job.required
        task = _Task(work, pairs, context[Joins], context.get(Languages), required)
        results = work.commit_each(
            context.engine,
            "columns",
            _apply,
            context[Plan].sources,
            task,
            writes=work.parts("arrow", REASONS),
        )
        pairs.require_some([each["reasons"] for each in results])
        ranges = []
        for name in required.scores:
            found = [each["ranges"][name] for each in results]
            if None not in found and any(found):
                lows, highs = zip(*filter(None, found), strict=True)
                ranges.append((name, min(lows), max(highs)))
        largest = max(each["largest"] for each in results) or 1.0
        numeric = {name for name, _, _ in ranges}
        labels = [
            name
            for name in required.scores
            if name not in numeric and all(name in each["labels"] for each in results)
        ]
        context.put(PairColumns(work, largest, tuple(ranges), tuple(labels)))
        context.put(pairs.after(work))


def _apply(number: int, sources: list[str], task: _Task) -> dict[str, Any]:
    required, languages = task.required, task.languages
    pairs = task.pairs.read(number, ["piece", "key", "reason"])
    fields = task.joins.read_fields(task.pairs, number, required.fields)
    if languages and required.language_names:
        fields |= dict.fromkeys(
            required.language_names, pl.Series(languages.read(number).cast("str"))
        )

    reasons, weights = pairs["reason"].to_numpy().copy(), np.full(len(pairs), np.nan)
    joined = "".join(f", joined with {join.table}" for join in task.joins.tables)
    piece_of = pairs["piece"].to_numpy()
    # File by file, so that a message can name one.
    for piece in np.unique(piece_of) if required.where or required.weight else ():
        rows, source = np.flatnonzero(piece_of == piece), sources[piece] + joined
        if required.where:
            own_fields = {name: each[rows] for name, each in fields.items()}
            holds = where.holds(required.where, own_fields.__getitem__, len(rows), source)
            reasons[rows[~holds & (reasons[rows] == Reason.NONE)]] = Reason.WHERE
        if required.weight and len(rows := rows[reasons[rows] == Reason.NONE]):
            own_fields = {name: each[rows] for name, each in fields.items()}
            weights[rows] = where.weights(
                required.weight, own_fields.__getitem__, len(rows), source
            )
    if len(bad := np.flatnonzero((weights < 0) | np.isinf(weights))):
        raise InputError(
            f"{sources[piece_of[bad[0]]]}, sample {quote(pairs['key'][bad[0]])}: --weight "
            f"{quote(required.weight)} gives {weights[bad[0]]:g}. A weight must be finite and not "
            "negative; exp(x) and greatest(x, 0) make one of a score."
        )

    task.pairs.write_reasons(task.work, number, reasons)
    stored = {}
    if required.weight:
        stored["weight"] = pl.Series(weights, nan_to_null=True)
    for name in required.balanced:
        stored[_VALUE + name] = kept.categories(fields[name], name)
        kept.check_categories(name, stored[_VALUE + name].filter(reasons == Reason.NONE))
    ranges, labels = {}, []
    for name in required.scores:
        stored[_SCORE + name], ranges[name] = _as_score(fields[name])
        if not ranges[name] and (own := _as_labels(fields[name], name)) is not None:
            stored[_LABEL + name] = own
            labels.append(name)
    task.work.write(number, pl.DataFrame(stored).to_arrow())
    largest = float(np.nan_to_num(weights).max(initial=0))
    counts = count_reasons(reasons)
    return {"reasons": counts, "largest": largest, "ranges": ranges, "labels": labels}


def _as_labels(column: pl.Series, name: str) -> pl.Series | None:
    """Convert a column to categories for a chart, unless it has too many."""
    if column.dtype.is_nested() or column.n_unique() > _MOST_LABELS:
        return None
    return kept.categories(column, name)


def _as_score(column: pl.Series) -> tuple[pl.Series, list[Any] | None]:
    """Convert a column to numbers, and find their range without outliers.

    The range is empty if there are no numbers, and None if the column holds text.
    """
    if column.dtype == pl.String:
        with suppress(numbers.NumberError):
            column = numbers.as_numbers(column)
    if not (column.dtype.is_numeric() or column.dtype == pl.Null):
        return pl.repeat(None, len(column), dtype=pl.Float64, eager=True), None
    column = column.cast(pl.Float64).fill_nan(None)
    finite = column.filter(column.is_finite())
    ends = (finite.quantile(0.001, "lower"), finite.quantile(0.999, "higher"))
    without_infinities = column.set(column.is_infinite().fill_null(False), None)
    return without_infinities, list(ends) if len(finite) else []
