"""Gives the columns of the scores and of each side table to the pool's pairs."""

from collections.abc import Collection
from dataclasses import dataclass

import polars as pl

from equipoise.core.compiled import one_array
from equipoise.core.errors import InputError, quote
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.formats.fields.values import as_series
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.required_columns import RequiredColumns
from equipoise.pipeline.stages.annotate.joining.side_tables import (
    SideTable,
    read_side_table,
)
from equipoise.pipeline.stages.annotate.joining.sides import SCANNED
from equipoise.pipeline.stages.annotate.joining.table_join import Join, TableJoin
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.step import Context, Step


@dataclass(frozen=True)
class Joins:
    """All of a job's side tables: the scores, and those of `--join`."""

    tables: tuple[Join, ...]

    def read_fields(
        self, pairs: Pairs, number: int, names: Collection[str]
    ) -> dict[str, pl.Series]:
        """Read a partition's columns from a side table, or else from the pool, or else as nulls."""
        own = pairs.read(number, ["piece", *(kept.PREFIX + name for name in names)])
        found = dict.fromkeys(names, pl.repeat(None, len(own), eager=True))
        for table in (own, *(join.work.read(number) for join in self.tables)):
            held = (name for name in names if kept.PREFIX + name in table.column_names)
            found |= {name: as_series(one_array(table[kept.PREFIX + name])) for name in held}
        return found


class JoinTables(Step):
    """Joins the side tables, and checks that each column that the options name has one source."""

    name, phase = "join", "join"
    options = ("join_on",)
    inputs = ("join",)

    def depends_on(self, job: Job) -> object:
        return job.required.tables, list(job.required.fields)

    def run(self, context: Context, work: WorkFolder) -> None:
        required, config = context.job.required, context.config
        pools = enumerate(zip(required.tables, context.job.inputs.tables, strict=True))
        tables = [
            read_side_table(context, work.inner(f"{at}/table"), name, pool, list(required.fields))
            for at, (name, pool) in pools
        ]
        if config.join_columns and tables:
            _check_join_on(config.join_columns, tables, context.notes)
        joins = [
            TableJoin(context, each).run(work.inner(str(at))) for at, each in enumerate(tables)
        ]
        _check_names(required, joins, context.notes)
        context.put(Joins(tuple(joins)))


def _check_join_on(named: tuple[str, str], tables: list[SideTable], notes: Notes) -> None:
    """Refuse columns that do not exist. A table that lacks its column is joined as usual."""
    ours, theirs = named
    if ours not in SCANNED and ours not in notes.where_fields:
        raise InputError(
            f"--join-on needs {quote(ours)}, which no sample of the pool has. They have "
            f"{list_names(sorted(notes.fields), most=30)}."
        )
    if theirs != "key" and not any(each.named_column for each in tables):
        raise InputError(
            f"--join-on needs {quote(theirs)}, which {tables[0].name} does not have. It has "
            f"{list_names(sorted(tables[0].offered), most=30)}."
        )


def _check_names(required: RequiredColumns, joins: list[Join], notes: Notes) -> None:
    for name, option in required.fields.items():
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
