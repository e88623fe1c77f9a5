"""Reads each side table as a pool is read, and gives its columns to the pool's pairs."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import polars as pl
import pyarrow as pa

from equipoise.core.compiled import one_array
from equipoise.core.errors import InputError, quote
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.discovery.discover import Pool
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.formats.fields.values import as_series
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.formats.tables.table import TablePiece
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.required_columns import RequiredColumns
from equipoise.pipeline.stages.annotate.lookup import Sides, look_up
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.plan import plan_pool
from equipoise.pipeline.stages.read.scan import scan_pool
from equipoise.pipeline.stages.step import Context, Step

_POOLS_OWN = ("key", "uid", "caption")


@dataclass(frozen=True)
class Join:
    """One side table, stored in `work` with a row for each pair of each partition."""

    table: str
    work: WorkFolder
    # The columns that the job requires and the table has, and all columns that the table has.
    columns: frozenset[str]
    offered: frozenset[str]
    # For `run.json`: the column joined `by`, and the counts of `JoinCounts`.
    record: dict[str, Any]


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
    inputs = ("join",)

    def depends_on(self, job: Job) -> object:
        return job.required.tables, list(job.required.fields)

    def run(self, context: Context, work: WorkFolder) -> None:
        required, joins = context.job.required, []
        tables = zip(required.tables, context.job.inputs.tables, strict=True)
        for number, (name, table) in enumerate(tables):
            joins.append(join := _join(context, work.inner(str(number)), name, table))
            context.notes.warnings += _warnings(join, is_scores=name == required.scores_table)
        _check_names(required, joins, context.notes)
        context.put(Joins(tuple(joins)))


def _join(context: Context, work: WorkFolder, name: str, table: Pool) -> Join:
    engine, pairs, config = context.engine, context.pairs, context.config
    # The other options for text describe the pool's layout, which a side table need not share.
    options = ReadOptions(
        encoding=config.encoding,
        skip_bad=config.skip_bad,
        header=True,
        needs_captions=False,
        needs_images=False,
        kept=tuple(name for name in context.job.required.fields if name not in _POOLS_OWN),
    )
    reading, own = work.inner("table"), Notes(config.skip_bad)
    plan = plan_pool(engine, reading, table, options, own)
    rows = scan_pool(engine, reading, plan, own)
    context.notes.add_problems(own)
    if not rows.total:
        raise InputError(f"{name}: it has no rows to join.")
    for piece in (piece for partition in plan.partitions for piece in partition):
        if isinstance(piece, TablePiece) and not piece.columns.key:
            raise InputError(
                f"{piece.file.url}: a table to join needs a column `uid` or `key`; "
                f"it has {list_names(sorted(own.fields))}."
            )

    def find_rows() -> dict[str, Any]:
        pool, side = (engine.map("keys", _outline, each.partitions, each) for each in (pairs, rows))
        by = "uid" if all(any(has_uids for has_uids, _ in each) for each in (pool, side)) else "key"
        schema = kept.concatenated([fields for _, fields in side]).schema
        counts = look_up(engine, work, Sides(pairs, rows, by, schema))
        if counts.unused == rows.total:
            ours, theirs = (_first(each, by) for each in (pairs, rows))
            raise InputError(
                f"{name}: none of its rows has the {by} of a pair. The pool's look like "
                f"{quote(ours)}, and the table's like {quote(theirs)}."
            )
        return {"table": name, "by": by, **counts._asdict()}

    record = work.commit("join", find_rows, [work.part(each) for each in pairs.partitions])
    return Join(name, work, frozenset(own.where_fields), frozenset(own.fields), record)


def _outline(number: int, rows: Pairs) -> tuple[bool, pa.Table]:
    """Find whether a partition has uids, and the types of its fields as an empty table."""
    pairs = rows.read(number)
    has_uids = "uid" in pairs.column_names and pairs["uid"].null_count < len(pairs)
    fields = [each for each in pairs.schema if each.name.startswith(kept.PREFIX)]
    return has_uids, pa.schema(fields).empty_table()


def _first(rows: Pairs, by: str) -> object:
    tables = (rows.read(number, [by]) for number in rows.partitions)
    return next(ids[0] for each in tables if each.num_columns and len(ids := each[by].drop_null()))


def _warnings(join: Join, is_scores: bool) -> list[str]:
    by, found = join.record["by"], []
    if not join.columns:
        found.append("no option required any of its columns")
    if count := join.record["missing"]:
        found.append(f"{count:,} pairs are missing from it, and have nulls for its columns")
    if count := join.record["repeated"]:
        found.append(
            f"{count:,} of its rows repeat a {by}. Where the pool has as many pairs with that "
            f"{by}, they were matched in order; elsewhere the first row was used"
        )
    if count := join.record["namesakes"]:
        found.append(f"{count:,} samples share their {by}, and so their row, with an earlier one")
    if is_scores and (count := join.record["further_captions"]):
        found.append(f"{count:,} captions got another's scores. Give `score` the same --caption")
    return [f"{join.table}: {each}." for each in found]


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
