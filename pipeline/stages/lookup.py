"""Finds each pair's row in a side table: by place if the two are in step, else by a shuffle.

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
from equipoise.core.files import arrow
from equipoise.core.output.exchange import Exchange, bucket_of
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.scan import Scan

_ROWS_PER_BUCKET = 2_000_000


class Tally(NamedTuple):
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
    pool: Scan
    table: Scan
    by: str
    # The table's columns, in types that suit all of its files.
    schema: pa.Schema

    def ids(self, rows: pa.Table) -> pa.Array:
        has_ids = self.by in rows.column_names
        return one_array(rows[self.by]) if has_ids else pa.nulls(len(rows), pa.large_string())

    def rows(self, number: int) -> pa.Table:
        """A partition of the table, as `id` and the schema's columns."""
        rows = self.table.read(number, [self.by, "reason", *self.schema.names])
        columns = {each.name: kept.conformed(rows, each) for each in self.schema}
        return pa.table({"id": self.ids(rows), **columns})


def look_up(engine: Engine, stage: WorkFolder, sides: Sides) -> Tally:
    """Leaves a file in `stage` for each partition of the pool, with a row for each pair."""
    pool, table = sides.pool, sides.table
    if pool.bounds[-1] == table.bounds[-1]:
        in_step = engine.stream(
            "join", _copy_in_step, pool.partitions, stage, sides, total=len(pool.partitions)
        )
        if all(in_step):
            return Tally(in_order=True)
        in_step.close()

    sizes = np.diff(pool.bounds)
    buckets = max(2, -(-int(pool.bounds[-1] + table.bounds[-1]) // _ROWS_PER_BUCKET))
    pairs = Exchange.between(stage, "pairs", senders=sizes, receivers=buckets)
    rows = Exchange.between(stage, "rows", senders=np.diff(table.bounds), receivers=buckets)
    found = Exchange.between(stage, "found", senders=buckets, receivers=sizes)

    pairs.fill(engine, "pairs", _send_pairs, pairs, sides, buckets)
    rows.fill(engine, "rows", _send_rows, rows, sides, buckets)
    repeated, used, *shared = (
        np.array(found.fill(engine, "pair", _pair_up, found, pairs, rows)).sum(0).tolist()
    )
    missing = engine.map("join", _collect, pool.partitions, stage, sides, found)
    for exchange in (pairs, rows, found):
        exchange.remove()
    return Tally(False, sum(missing), repeated, int(table.bounds[-1]) - used, *shared)


def _copy_in_step(number: int, stage: WorkFolder, sides: Sides) -> bool:
    (start, end), bounds = sides.pool.bounds[number : number + 2], sides.table.bounds
    first = min(np.searchsorted(bounds, start, "right"), len(bounds) - 1) - 1
    numbers = range(first, max(np.searchsorted(bounds, end), first + 1))
    rows = pa.concat_tables(map(sides.rows, numbers)).slice(start - bounds[first], end - start)
    if not one_array(rows["id"]).equals(sides.ids(sides.pool.read(number, [sides.by, "reason"]))):
        return False
    arrow.write_table(stage.part(number, "arrow"), rows.drop_columns("id"))
    return True


def _send(to: Exchange, number: int, table: pa.Table, buckets: int) -> None:
    table = table.filter(table["id"].is_valid())
    to.send(number, table, bucket_of(one_array(table["id"]), buckets))


def _send_pairs(number: int, _: int, to: Exchange, sides: Sides, buckets: int) -> None:
    pairs = sides.pool.read(number, [sides.by, "piece", "item"])
    places = np.column_stack([pairs["piece"].to_numpy(), pairs["item"].to_numpy()])
    columns = {
        "id": sides.ids(pairs),
        "partition": np.full(len(pairs), number, np.int32),
        "row": np.arange(len(pairs), dtype=np.int32),
        "opens_sample": np.diff(places, axis=0, prepend=-1).any(axis=1),
    }
    _send(to, number, pa.table(columns), buckets)


def _send_rows(number: int, _: int, to: Exchange, sides: Sides, buckets: int) -> None:
    _send(to, number, sides.rows(number), buckets)


def _pair_up(bucket: int, _: int, to: Exchange, pairs: Exchange, rows: Exchange) -> list[int]:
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


def _collect(number: int, stage: WorkFolder, sides: Sides, found: Exchange) -> int:
    reasons = sides.pool.read(number, ["reason"])["reason"].to_numpy()
    places, rows = np.full(len(reasons), -1), sides.schema.empty_table()
    if received := found.receive(number):
        places[received["row"].to_numpy()] = np.arange(len(received))
        rows = received.drop_columns("row")
    arrow.write_table(stage.part(number, "arrow"), rows.take(pa.array(places, mask=places < 0)))
    return int(np.count_nonzero((places < 0) & (reasons == Reason.NONE)))
