"""Applies the options that read columns, once the pool's own have met the joined ones."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.errors import InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.reasons import Reason, count_reasons, describe_counts
from equipoise.pipeline.sql import numbers, where
from equipoise.pipeline.stages.join import Join, read_fields
from equipoise.pipeline.stages.languages import Languages
from equipoise.pipeline.stages.plan import Plan
from equipoise.pipeline.stages.scan import Scan
from equipoise.pipeline.stages.uses import RequiredColumns

_VALUE, _SCORE = "value:", "score:"


@dataclass(frozen=True)
class Columns:
    """Each pair's `--weight`, its values to balance on, and its scores for the report."""

    # Gives the reasons as they are after this stage.
    scan: Scan
    stage: WorkFolder | None = None
    largest_weight: float = 1.0
    # The columns in use that hold numbers throughout, with a range that takes in nearly all.
    score_ranges: tuple[tuple[str, float, float], ...] = ()

    def weights(self, number: int) -> pl.Series | None:
        stored = self._read(number)
        return stored["weight"] if "weight" in stored.columns else None

    def values(self, number: int) -> pl.DataFrame:
        return self._named(number, _VALUE)

    def scores(self, number: int) -> pl.DataFrame:
        stored = self._named(number, _SCORE)
        return pl.DataFrame([stored[name] for name, _, _ in self.score_ranges])

    def _named(self, number: int, prefix: str) -> pl.DataFrame:
        own = (each for each in self._read(number) if each.name.startswith(prefix))
        return pl.DataFrame([each.alias(each.name.removeprefix(prefix)) for each in own])

    def _read(self, number: int) -> pl.DataFrame:
        return pl.DataFrame(
            arrow.read_table(self.stage.part(number, "arrow")) if self.stage else None
        )


def apply_columns(
    engine: Engine,
    stage: WorkFolder,
    plan: Plan,
    scan: Scan,
    joins: list[Join],
    languages: Languages | None,
    uses: RequiredColumns,
) -> Columns:
    if not (uses.scores or uses.balanced or uses.weight or uses.where):
        return Columns(scan)
    sources = [[piece.file.url for piece in partition] for partition in plan.partitions]
    results = stage.commit_each(
        engine,
        "columns",
        _apply,
        sources,
        *(stage, scan, joins, languages, uses),
        writes=lambda number: [stage.part(number, "arrow")],
    )
    counts = np.sum([each["reasons"] for each in results], axis=0)
    if not counts[Reason.NONE]:
        raise InputError(f"No pair is left to match: {describe_counts(counts)}.")
    ranges = []
    for name in uses.scores:
        found = [each["ranges"][name] for each in results]
        if None not in found and any(found):
            lows, highs = zip(*filter(None, found), strict=True)
            ranges.append((name, min(lows), max(highs)))
    largest = max(each["largest"] for each in results) or 1.0
    return Columns(replace(scan, revised=stage), stage, largest, tuple(ranges))


def check_names(uses: RequiredColumns, joins: list[Join], notes: Notes) -> None:
    for name, option in uses.fields.items():
        tables = [join.table for join in joins if name in join.columns]
        if len(tables) > 1:
            raise InputError(
                f"{option} needs {quote(name)}, which both {tables[0]} and {tables[1]} have. "
                "Rename it in one of them."
            )
        if tables and name in notes.where_fields:
            notes.warnings.append(
                f"The pool has a {quote(name)} too; that of {tables[0]} was used."
            )
        if option and not (tables or name in notes.where_fields):
            offered = sorted(notes.fields.union(*(join.offered for join in joins)))
            raise InputError(
                f"{option} needs {quote(name)}, which no sample has. "
                f"They have {list_names(offered, most=30)}."
            )


def _apply(
    number: int,
    sources: list[str],
    stage: WorkFolder,
    scan: Scan,
    joins: list[Join],
    languages: Languages | None,
    uses: RequiredColumns,
) -> dict[str, Any]:
    pairs = scan.read(number, ["piece", "key", "reason"])
    fields = read_fields(number, scan, joins, uses.fields)
    if languages and uses.language_names:
        fields |= dict.fromkeys(uses.language_names, pl.Series(languages.read(number).cast("str")))

    reasons, weights = pairs["reason"].to_numpy().copy(), np.full(len(pairs), np.nan)
    joined = "".join(f", joined with {join.table}" for join in joins)
    piece_of = pairs["piece"].to_numpy()
    # File by file, so that a message can name one.
    for piece in np.unique(piece_of) if uses.where or uses.weight else ():
        rows, source = np.flatnonzero(piece_of == piece), sources[piece] + joined
        if uses.where:
            own_fields = {name: each[rows] for name, each in fields.items()}
            holds = where.holds(uses.where, own_fields.__getitem__, len(rows), source)
            reasons[rows[~holds & (reasons[rows] == Reason.NONE)]] = Reason.WHERE
        if uses.weight and len(rows := rows[reasons[rows] == Reason.NONE]):
            own_fields = {name: each[rows] for name, each in fields.items()}
            weights[rows] = where.weights(uses.weight, own_fields.__getitem__, len(rows), source)
    if len(bad := np.flatnonzero((weights < 0) | np.isinf(weights))):
        raise InputError(
            f"{sources[piece_of[bad[0]]]}, sample {quote(pairs['key'][bad[0]])}: --weight "
            f"{quote(uses.weight)} gives {weights[bad[0]]:g}. A weight must be finite and not "
            "negative; exp(x) and greatest(x, 0) make one of a score."
        )

    stored = {"reason": pl.Series(reasons)}
    if uses.weight:
        stored["weight"] = pl.Series(weights, nan_to_null=True)
    for name in uses.balanced:
        stored[_VALUE + name] = kept.categories(fields[name], name)
        kept.check_categories(name, stored[_VALUE + name].filter(reasons == Reason.NONE))
    ranges = {}
    for name in uses.scores:
        stored[_SCORE + name], ranges[name] = _as_score(fields[name])
    arrow.write_table(stage.part(number, "arrow"), pl.DataFrame(stored).to_arrow())
    largest = float(np.nan_to_num(weights).max(initial=0))
    return {"reasons": count_reasons(reasons), "largest": largest, "ranges": ranges}


def _as_score(column: pl.Series) -> tuple[pl.Series, list[Any] | None]:
    """The numbers and their range without outliers: empty if there are none, None for text."""
    if column.dtype == pl.String:
        with suppress(numbers.NumberError):
            column = numbers.as_numbers(column)
    if not (column.dtype.is_numeric() or column.dtype == pl.Null):
        return pl.repeat(None, len(column), dtype=pl.Float64, eager=True), None
    column = column.cast(pl.Float64).fill_nan(None)
    finite = column.filter(column.is_finite())
    ends = (finite.quantile(0.001, "lower"), finite.quantile(0.999, "higher"))
    return column.set(column.is_infinite().fill_null(False), None), list(ends) if len(
        finite
    ) else []
