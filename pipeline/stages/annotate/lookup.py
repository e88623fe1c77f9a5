"""Finds each pair's row in a side table: by position if the ids agree, or else by a shuffle.

One row serves all the pairs that have its key. Several rows with one key go in order to as many
pairs, as the scores of a sample's captions do; otherwise the first row serves.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import one_array
from equipoise.core.execution.engine import Engine
from equipoise.core.output.exchange import Exchange, bucket_of
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.pairs import Pairs

_ROWS_PER_BUCKET = 2_000_000


class JoinCounts(NamedTuple):
    """How well a side table fitted the pool."""

    in_order: bool = False
    # Pairs with no row; rows with an earlier one's key; rows with no pair.
    missing: int = 0
    repeated: int = 0
    unused: int = 0
    # Pairs that share a row with an earlier one: of another sample, and of their own.
    namesakes: int = 0
    further_captions: int = 0


@dataclass(frozen=True)
class Sides:
    """The pool and a side table, to be joined by the column `by`."""

    pool: Pairs
    table: Pairs
    by: str
    # The table's columns, in types that suit all of its files.
    schema: pa.Schema

    def ids(self, rows: pa.Table) -> pa.Array:
        """Return the column to join by, or nulls if these rows lack it."""
        has_ids = self.by in rows.column_names
        return one_array(rows[self.by]) if has_ids else pa.nulls(len(rows), pa.large_string())

    def rows(self, number: int) -> pa.Table:
        """Read a partition of the table, as `id` and the schema's columns."""
        rows = self.table.read(number, [self.by, "reason", *self.schema.names])
        columns = {each.name: kept.conformed(rows, each) for each in self.schema}
        return pa.table({"id": self.ids(rows), **columns})


def look_up(engine: Engine, work: WorkFolder, sides: Sides) -> JoinCounts:
    """Store a file in `work` for each partition of the pool, with the table's row for each pair."""
    pool, table = sides.pool, sides.table
    if pool.total == table.total:
        in_step = engine.stream(
            "join", _copy_in_step, pool.partitions, work, sides, total=len(pool.partitions)
        )
        if all(in_step):
            return JoinCounts(in_order=True)
        in_step.close()

    sizes = pool.sizes
    buckets = max(2, -(-(pool.total + table.total) // _ROWS_PER_BUCKET))
    pairs = Exchange.between(work, "pairs", senders=sizes, receivers=buckets)
    rows = Exchange.between(work, "rows", senders=table.sizes, receivers=buckets)
    found = Exchange.between(work, "found", senders=buckets, receivers=sizes)

    pairs.fill(engine, "pairs", _send_pairs, pairs, sides)
    rows.fill(engine, "rows", _send_rows, rows, sides)
    repeated, used, *shared = (
        np.array(found.fill(engine, "pair", _pair_up, found, pairs, rows)).sum(0).tolist()
    )
    missing = engine.map("join", _collect, pool.partitions, work, sides, found)
    for exchange in (pairs, rows, found):
        exchange.remove()
    return JoinCounts(False, sum(missing), repeated, table.total - used, *shared)


def _copy_in_step(number: int, work: WorkFolder, sides: Sides) -> bool:
    """Store the table's rows at the same positions, unless their ids differ from the pool's."""
    (start, end), bounds = sides.pool.bounds[number : number + 2], sides.table.bounds
    first = min(np.searchsorted(bounds, start, "right"), len(bounds) - 1) - 1
    numbers = range(first, max(np.searchsorted(bounds, end), first + 1))
    rows = pa.concat_tables(map(sides.rows, numbers)).slice(start - bounds[first], end - start)
    if not one_array(rows["id"]).equals(sides.ids(sides.pool.read(number, [sides.by, "reason"]))):
        return False
    work.write(number, rows.drop_columns("id"))
    return True


def _send(to: Exchange, number: int, table: pa.Table) -> None:
    table = table.filter(table["id"].is_valid())
    to.send(number, table, bucket_of(one_array(table["id"]), len(to.exits)))


def _send_pairs(number: int, to: Exchange, sides: Sides) -> None:
    pairs = sides.pool.read(number, [sides.by, "piece", "item"])
    places = np.column_stack([pairs["piece"].to_numpy(), pairs["item"].to_numpy()])
    columns = {
        "id": sides.ids(pairs),
        "partition": np.full(len(pairs), number, np.int32),
        "row": np.arange(len(pairs), dtype=np.int32),
        "opens_sample": np.diff(places, axis=0, prepend=-1).any(axis=1),
    }
    _send(to, number, pa.table(columns))


def _send_rows(number: int, to: Exchange, sides: Sides) -> None:
    _send(to, number, sides.rows(number))


def _pair_up(bucket: int, to: Exchange, pairs: Exchange, rows: Exchange) -> list[int]:
    """Join the pairs and rows of one bucket, and count repeated, used and shared rows."""
    asked, offered = pairs.receive(bucket), rows.receive(bucket)
    if asked is None or offered is None:
        to.send(bucket, pa.table({"row": pa.array([], pa.int32())}), np.zeros(0, np.int32))
        repeated = len(offered) - len(offered["id"].unique()) if offered else 0
        return [repeated, 0, 0, 0]
    turn, count = pl.int_range(pl.len()).over("id"), pl.len().over("id")
    right = (
        pl.DataFrame(offered.select(["id"]))
        .with_row_index("at")
        .with_columns(turn=turn, rows=count)
    )
    firsts = right.filter(turn=0).select("id", "rows")
    left = pl.DataFrame(asked).with_columns(own_turn=turn, pairs=count).join(firsts, "id")
    left = left.with_columns(turn=pl.col("own_turn") * (pl.col("pairs") == pl.col("rows")))
    found = left.join(right.select("id", "turn", "at"), ["id", "turn"]).sort("partition", "row")
    answer = offered.take(found["at"].to_arrow()).set_column(0, "row", found["row"].to_arrow())
    to.send(bucket, answer, found["partition"].to_numpy())
    sharing = found.filter(pl.col("own_turn") > pl.col("turn"))["opens_sample"]
    used = found.unique("id")["rows"].sum()
    return [len(right) - len(firsts), int(used), int(sharing.sum()), int((~sharing).sum())]


def _collect(number: int, work: WorkFolder, sides: Sides, found: Exchange) -> int:
    """Store the rows that were found for a partition, and count the pairs that have none."""
    reasons = sides.pool.reasons(number)
    places, rows = np.full(len(reasons), -1), sides.schema.empty_table()
    if received := found.receive(number):
        places[received["row"].to_numpy()] = np.arange(len(received))
        rows = received.drop_columns("row")
    work.write(number, rows.take(pa.array(places, mask=places < 0)))
    return int(np.count_nonzero((places < 0) & (reasons == Reason.NONE)))
