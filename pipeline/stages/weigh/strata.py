"""The values that the pool has in the columns of `--balance-on`, and each value's target."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import limits
from equipoise.pipeline.balancing.marginals import Marginal
from equipoise.pipeline.balancing.step import Vector, sums_by
from equipoise.pipeline.formats.fields.kept import check_categories
from equipoise.pipeline.formats.lists.shares import respelled, shares_of
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.languages.codes import code_of
from equipoise.pipeline.stages.annotate.columns import PairColumns
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.step import Context, Step

_COUNT = "\0count"
_VALUES_SHOWN = 10


@dataclass(frozen=True)
class Strata:
    """The combinations of values among the pairs that pass the filters, one to a row of `table`."""

    table: pl.DataFrame
    counts: Vector
    # By column. A target may name values that no pair has; they come last.
    values: dict[str, pl.Series]
    marginals: list[Marginal]

    @property
    def is_wanted(self) -> Array:
        """Whether every target gives each stratum's value a share."""
        return np.asarray(np.all([each.target[each.value_of] > 0 for each in self.marginals], 0))

    def of(self, values: pl.DataFrame) -> Array:
        """Find each pair's stratum. A pair that is in none has no weight, and gets 0."""
        numbered = self.table.with_row_index(_COUNT)
        found = values.join(
            numbered, values.columns, "left", nulls_equal=True, maintain_order="left"
        )
        return np.asarray(found[_COUNT].fill_null(0).to_numpy(), np.int32)


class FindStrata(Step):
    """Counts the combinations of values to balance on. It follows the last filter.

    It stores nothing, so another target leaves the matches as they are.
    """

    name, phase = "strata", "filter"

    def applies(self, job: Job) -> bool:
        return bool(job.inputs.shares)

    def run(self, context: Context, work: WorkFolder) -> None:
        context.put(_find_strata(context))


def _find_strata(context: Context) -> Strata:
    engine, pairs, columns = context.engine, context.pairs, context[PairColumns]
    targets = context.job.inputs.shares
    names, partitions = list(targets), pairs.partitions
    table = pl.DataFrame(schema={**dict.fromkeys(names, pl.String), _COUNT: pl.Int64})
    for found in engine.stream("values", _count, partitions, pairs, columns, total=len(partitions)):
        table = pl.concat([table, found]).group_by(names).agg(pl.col(_COUNT).sum())
        for name in names:
            check_categories(name, table[name])
        if len(table) > limits.STRATA:
            raise InputError(
                f"--balance-on: {', '.join(map(quote, names))} have over {limits.STRATA:,} "
                "combinations of values, the limit. Balance on fewer or coarser columns."
            )
    table = table.sort(names, nulls_last=True)
    counts, values, marginals = table[_COUNT].to_numpy().astype(np.float64), {}, []
    for name, target in targets.items():
        seen = table[name].unique().sort(nulls_last=True)
        value_of = table[name].rank("dense").fill_null(len(seen)).to_numpy().astype(np.int64) - 1
        target = respelled(target, seen, _spelling(name, context))
        values[name], shares = shares_of(target, seen, sums_by(value_of, counts, len(seen)))
        if not shares[: len(seen)].any():
            raise InputError(
                f"--balance-on {name}: no pair has a value to which the target gives a share. The "
                f"target has {_shown(values[name].filter(shares > 0))}, and the pairs have "
                f"{_shown(seen)}. Write the target's values as the pairs have them."
            )
        marginals.append(Marginal(value_of, shares))
    return Strata(table.drop(_COUNT), counts, values, marginals)


def _spelling(name: str, context: Context) -> Callable[[str], str | None]:
    """Find how a column stores what a target may call by name: a language, or a class."""
    if name in context.job.required.language_names:
        return code_of
    # Files that number their classes differently leave the names without one meaning.
    lists = context.notes.class_names.get(name, [])
    return {label: str(at) for at, label in enumerate(lists[0] if len(lists) == 1 else ())}.get


def _shown(values: pl.Series) -> str:
    return list_names(values.head(_VALUES_SHOWN + 1).fill_null("").to_list(), _VALUES_SHOWN)


def _count(number: int, pairs: Pairs, columns: PairColumns) -> pl.DataFrame:
    values = columns.values(number).filter(pl.Series(pairs.remaining(number)))
    return values.group_by(values.columns).agg(pl.len().cast(pl.Int64).alias(_COUNT))
