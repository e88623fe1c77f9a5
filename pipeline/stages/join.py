"""Reads each side table as a pool is read, and gives its columns to the pool's pairs."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import polars as pl
import pyarrow as pa

from equipoise.core.compiled import one_array
from equipoise.core.errors import InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.discovery.discover import Pool
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.formats.fields.values import as_series
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.formats.tables.table import TablePiece
from equipoise.pipeline.stages.inputs import Inputs
from equipoise.pipeline.stages.lookup import Sides, look_up
from equipoise.pipeline.stages.plan import plan_pool
from equipoise.pipeline.stages.scan import Scan, scan_pool

_POOLS_OWN = ("key", "uid", "caption")


@dataclass(frozen=True)
class Join:
    table: str
    stage: WorkFolder
    # Those of the job's columns that the table has, and all that it has.
    columns: frozenset[str]
    offered: frozenset[str]
    # For `run.json`: the column joined `by`, and the counts of `Tally`.
    record: dict[str, Any]

    def read(self, number: int) -> pa.Table:
        """A row for each pair of the partition."""
        return arrow.read_table(self.stage.part(number, "arrow"))


def read_fields(
    number: int, scan: Scan, joins: list[Join], names: Collection[str]
) -> dict[str, pl.Series]:
    """A partition's columns: a side table's where one has them, else the pool's, else nulls."""
    pairs = scan.read(number, ["piece", *(kept.PREFIX + name for name in names)])
    found = dict.fromkeys(names, pl.repeat(None, len(pairs), eager=True))
    for table in (pairs, *(join.read(number) for join in joins)):
        own = (name for name in names if kept.PREFIX + name in table.column_names)
        found |= {name: as_series(one_array(table[kept.PREFIX + name])) for name in own}
    return found


def join_tables(
    engine: Engine,
    stage: WorkFolder,
    scan: Scan,
    inputs: Inputs,
    options: ReadOptions,
    notes: Notes,
) -> list[Join]:
    # The options for text describe the pool's layout, which a side table need not share.
    options = ReadOptions(
        encoding=options.encoding,
        skip_bad=options.skip_bad,
        header=True,
        needs_captions=False,
        needs_images=False,
        kept=tuple(name for name in inputs.uses.fields if name not in _POOLS_OWN),
    )
    joins = []
    for number, (name, table) in enumerate(zip(inputs.uses.tables, inputs.tables, strict=True)):
        own = WorkFolder(stage.out, f"{stage.name}/{number}")
        joins.append(join := _join(engine, own, scan, name, table, options, notes))
        notes.warnings += _warnings(join, is_scores=name == inputs.uses.scores_table)
    return joins


def _join(
    engine: Engine,
    stage: WorkFolder,
    scan: Scan,
    name: str,
    table: Pool,
    options: ReadOptions,
    notes: Notes,
) -> Join:
    reading, own = WorkFolder(stage.out, f"{stage.name}/table"), Notes(options.skip_bad)
    plan = plan_pool(engine, reading, table, replace(options, copies=reading.url), own)
    rows = scan_pool(engine, reading, plan, own)
    notes.merge({**Notes().as_json(), "warnings": own.warnings, "losses": own.losses})
    if not rows.bounds[-1]:
        raise InputError(f"{name}: it has no rows to join.")
    for piece in (piece for partition in plan.partitions for piece in partition):
        if isinstance(piece, TablePiece) and not piece.columns.key:
            raise InputError(
                f"{piece.file.url}: a table to join needs a column `uid` or `key`; "
                f"it has {list_names(sorted(own.fields))}."
            )

    def find_rows() -> dict[str, Any]:
        pool, side = (engine.map("keys", _outline, each.partitions, each) for each in (scan, rows))
        by = "uid" if all(any(has_uids for has_uids, _ in each) for each in (pool, side)) else "key"
        schema = kept.concatenated([fields for _, fields in side]).schema
        tally = look_up(engine, stage, Sides(scan, rows, by, schema))
        if tally.unused == rows.bounds[-1]:
            ours, theirs = (_first(each, by) for each in (scan, rows))
            raise InputError(
                f"{name}: none of its rows has the {by} of a pair. The pool's look like "
                f"{quote(ours)}, and the table's like {quote(theirs)}."
            )
        return {"table": name, "by": by, **tally._asdict()}

    record = stage.commit(
        "join", find_rows, [stage.part(each, "arrow") for each in scan.partitions]
    )
    return Join(name, stage, frozenset(own.where_fields), frozenset(own.fields), record)


def _outline(number: int, scan: Scan) -> tuple[bool, pa.Table]:
    pairs = scan.read(number)
    has_uids = "uid" in pairs.column_names and pairs["uid"].null_count < len(pairs)
    fields = [each for each in pairs.schema if each.name.startswith(kept.PREFIX)]
    return has_uids, pa.schema(fields).empty_table()


def _first(scan: Scan, by: str) -> object:
    tables = (scan.read(number, [by]) for number in scan.partitions)
    return next(ids[0] for each in tables if each.num_columns and len(ids := each[by].drop_null()))


def _warnings(join: Join, is_scores: bool) -> list[str]:
    by, found = join.record["by"], []
    if not join.columns:
        found.append("no option uses any of its columns")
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
