"""The values that the pool has in the columns of `--balance-on`, and each value's target."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.pipeline import limits
from equipoise.pipeline.balancing.marginals import Marginal
from equipoise.pipeline.balancing.step import Vector, sums_by
from equipoise.pipeline.formats.fields.kept import check_categories
from equipoise.pipeline.formats.lists.shares import Target, shares_of
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.columns import Columns
from equipoise.pipeline.stages.filters import Filters

_COUNT = "\0count"


@dataclass(frozen=True)
class Strata:
    """`table` has a row for each combination of values among the pairs that pass the filters."""

    table: pl.DataFrame
    counts: Vector
    # By column. A target may name values that no pair has; they come last.
    values: dict[str, pl.Series]
    marginals: list[Marginal]

    @property
    def is_wanted(self) -> Array:
        return np.asarray(np.all([each.target[each.value_of] > 0 for each in self.marginals], 0))

    def of(self, values: pl.DataFrame) -> Array:
        """Each pair's stratum; 0 for a pair that is in none, and so has no weight."""
        numbered = self.table.with_row_index(_COUNT)
        found = values.join(
            numbered, values.columns, "left", nulls_equal=True, maintain_order="left"
        )
        return np.asarray(found[_COUNT].fill_null(0).to_numpy(), np.int32)


def find_strata(
    engine: Engine, columns: Columns, filters: Filters, targets: dict[str, Target]
) -> Strata:
    names, partitions = list(targets), columns.scan.partitions
    table = pl.DataFrame(schema={**dict.fromkeys(names, pl.String), _COUNT: pl.Int64})
    for found in engine.stream(
        "values", _count, partitions, columns, filters, total=len(partitions)
    ):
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
        values[name], shares = shares_of(target, seen, sums_by(value_of, counts, len(seen)))
        marginals.append(Marginal(value_of, shares))
    return Strata(table.drop(_COUNT), counts, values, marginals)


def _count(number: int, columns: Columns, filters: Filters) -> pl.DataFrame:
    reasons = filters.reasons(number, columns.scan.read(number, ["reason"])["reason"].to_numpy())
    values = columns.values(number).filter(pl.Series(reasons == Reason.NONE))
    return values.group_by(values.columns).agg(pl.len().cast(pl.Int64).alias(_COUNT))
