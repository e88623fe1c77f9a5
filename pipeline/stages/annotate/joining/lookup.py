"""Finds each pair's row in a side table: by position if the ids agree, or else by a shuffle.

One row serves all the pairs that have its id. Several rows with one id go in order to as many
pairs, as the scores of a sample's captions do; otherwise the first row serves.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.core.digest import digest_of
from equipoise.core.execution.engine import Engine
from equipoise.core.output.exchange import Exchange, bucket_of
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields.caption_hashes import CAPTION_HASH
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.annotate.joining.sides import Side, Sides
from equipoise.pipeline.stages.annotate.joining.verification import Verified, sample_starts, verify

# The stored column that says how many rows there are for each pair: at least 1, or null for none.
TIMES = "times"

_ROWS_PER_BUCKET = 2_000_000
# In a larger pool, repeats of an id in different partitions are estimated from this many ids.
_IDS_COMPARED = 2_000_000


@dataclass(frozen=True)
class Fit:
    """How well a side table fitted the pool."""

    in_order: bool = False
    # Pairs with no row; rows with an earlier one's id; rows with no pair.
    missing: int = 0
    repeated: int = 0
    unused: int = 0
    # Pairs that share a row with an earlier one: of another sample, and of their own.
    namesakes: int = 0
    further_captions: int = 0
    verified: Verified = Verified()
    # Two ids of one side that a spelling made equal, where that leaves a pair's row in doubt.
    ambiguous: tuple[str, ...] = ()


def look_up(engine: Engine, work: WorkFolder, sides: Sides, to_beat: Fit | None = None) -> Fit:
    """Store a file in `work` for each partition of the pool, with the table's row for each pair.

    The files of an earlier fit, `to_beat`, stay unless this one uses more rows and is unambiguous.
    """
    pool, table = sides.pool.rows, sides.table.rows
    may_write = to_beat is None or to_beat.unused == table.total
    if may_write and pool.total == table.total and (fit := _copy_if_in_step(engine, work, sides)):
        return fit

    buckets = max(2, -(-(pool.total + table.total) // _ROWS_PER_BUCKET))
    attempt = [(each.column, repr(each.spelling)) for each in (sides.pool, sides.table)]
    shuffle = work.inner(digest_of(attempt))
    pairs = Exchange.between(shuffle, "pairs", senders=pool.sizes, receivers=buckets)
    rows = Exchange.between(shuffle, "rows", senders=table.sizes, receivers=buckets)
    found = Exchange.between(shuffle, "found", senders=buckets, receivers=pool.sizes)

    pairs.fill(engine, "pairs", _send_pairs, pairs, sides.pool)
    rows.fill(engine, "rows", _send_rows, rows, sides)
    counts, doubts = zip(*found.fill(engine, "pair", _pair_up, found, pairs, rows), strict=True)
    repeated, used, namesakes, further_captions = np.sum(counts, axis=0).tolist()
    fit = Fit(False, 0, repeated, table.total - used, namesakes, further_captions)
    fit = replace(fit, ambiguous=tuple(next(filter(None, doubts), ())))
    if to_beat is None or may_write or (fit.unused < to_beat.unused and not fit.ambiguous):
        collected = engine.map("join", _collect, pool.partitions, work, sides, found)
        missing, verified = zip(*collected, strict=True)
        fit = replace(fit, missing=sum(missing), verified=Verified.merged(verified))
    shuffle.remove()
    return fit


def _copy_if_in_step(engine: Engine, work: WorkFolder, sides: Sides) -> Fit | None:
    pool, found = sides.pool.rows, []
    share = min(1.0, _IDS_COMPARED / pool.total)
    copied = engine.stream(
        "join", _copy_in_step, pool.partitions, work, sides, share, total=len(pool.partitions)
    )
    for each in copied:
        if each is None:
            copied.close()
            return None
        found.append(each)
    verified, within, hashes = zip(*found, strict=True)
    compared = pl.Series(np.concatenate(hashes))
    repeated = sum(within) + round((len(compared) - compared.n_unique()) / share)
    return Fit(in_order=True, repeated=repeated, verified=Verified.merged(verified))


def _copy_in_step(
    number: int, work: WorkFolder, sides: Sides, share: float
) -> tuple[Verified, int, Array] | None:
    """Store the table's rows at the same positions, unless their ids differ from the pool's.

    Also count the samples that repeat an id, and return the hashes of this share of the ids.
    """
    (start, end), bounds = sides.pool.rows.bounds[number : number + 2], sides.table.rows.bounds
    first = min(np.searchsorted(bounds, start, "right"), len(bounds) - 1) - 1
    read = [
        sides.table_rows(at, slice(max(start - bounds[at], 0), end - bounds[at]))
        for at in range(first, max(np.searchsorted(bounds, end), first + 1))
    ]
    pairs = sides.pool.rows.read(number, [*sides.pool.stored_columns, "piece", "item"])
    ids = pa.chunked_array([sides.pool.ids(pairs)])
    theirs = pa.chunked_array([sides.table.ids(stored) for stored, _ in read])
    if not ids.equals(theirs):
        return None
    rows = pa.concat_tables(own for _, own in read)
    verified = _store(work, number, sides, rows.append_column(TIMES, [np.ones(len(rows), "f")]))
    hashes = pl.Series(ids).filter(sample_starts(pairs)).drop_nulls().hash()
    distinct = hashes.unique().to_numpy()
    return verified, len(hashes) - len(distinct), distinct[distinct <= share * 2.0**64]


def _store(work: WorkFolder, number: int, sides: Sides, rows: pa.Table) -> Verified:
    work.write(number, rows.drop_columns(CAPTION_HASH))
    return verify(sides.pool.rows, number, one_array(rows[CAPTION_HASH]))


def _send(to: Exchange, number: int, side: Side, stored: pa.Table, table: pa.Table) -> None:
    table = table.add_column(0, "id", side.ids(stored))
    table = table.append_column("raw", side.raw_ids(stored)) if side.spelling else table
    table = table.filter(table["id"].is_valid())
    to.send(number, table, bucket_of(one_array(table["id"]), len(to.exits)))


def _send_pairs(number: int, to: Exchange, pool: Side) -> None:
    pairs = pool.rows.read(number, [*pool.stored_columns, "piece", "item"])
    columns = {
        "partition": np.full(len(pairs), number, np.int32),
        "row": np.arange(len(pairs), dtype=np.int32),
        "opens_sample": sample_starts(pairs),
    }
    _send(to, number, pool, pairs, pa.table(columns))


def _send_rows(number: int, to: Exchange, sides: Sides) -> None:
    _send(to, number, sides.table, *sides.table_rows(number))


def _pair_up(
    bucket: int, to: Exchange, pairs: Exchange, rows: Exchange
) -> tuple[list[int], list[str]]:
    """Join the pairs and rows of one bucket, and count repeated, used and shared rows."""
    asked, offered = pairs.receive(bucket), rows.receive(bucket)
    if asked is None or offered is None:
        to.send(bucket, pa.table({"row": pa.array([], pa.int32())}), np.zeros(0, np.int32))
        repeated = len(offered) - len(offered["id"].unique()) if offered else 0
        return [repeated, 0, 0, 0], []
    doubts = []
    if "raw" in asked.column_names:
        doubts, offered = _ambiguous(asked, offered), offered.drop_columns("raw")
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
    times = (found["rows"] / found["pairs"]).clip(1).cast(pl.Float32)
    to.send(bucket, answer.append_column(TIMES, times.to_arrow()), found["partition"].to_numpy())
    sharing = found.filter(pl.col("own_turn") > pl.col("turn"))["opens_sample"]
    used = found.unique("id")["rows"].sum()
    return [len(right) - len(firsts), int(used), int(sharing.sum()), int((~sharing).sum())], doubts


def _ambiguous(asked: pa.Table, offered: pa.Table) -> list[str]:
    """Find two ids of one side that a spelling has made equal, with the other side's id.

    They are not in doubt if the other side has that one id as often, and so lists them in order.
    """
    ours, theirs = (
        pl.DataFrame(each.select(["id", "raw"]))
        .group_by("id")
        .agg(pl.col("raw").unique(maintain_order=True).head(2), pl.len())
        for each in (asked, offered)
    )
    kinds, other_kinds = pl.col("raw").list.len(), pl.col("raw_right").list.len()
    is_in_order = (pl.col("len") == pl.col("len_right")) & (kinds + other_kinds == 3)
    doubts = ours.join(theirs, "id").filter(kinds + other_kinds > 2, ~is_in_order).sort("id")
    for own, other in doubts.select("raw", "raw_right").head(1).rows():
        return [*own, other[0]] if len(own) > 1 else [*other, own[0]]
    return []


def _collect(number: int, work: WorkFolder, sides: Sides, found: Exchange) -> tuple[int, Verified]:
    """Store the rows that were found for a partition, and count the pairs that have none."""
    reasons = sides.pool.rows.reasons(number)
    added = pa.schema({CAPTION_HASH: pa.int64(), TIMES: pa.float32()})
    places, rows = np.full(len(reasons), -1), pa.schema([*sides.schema, *added]).empty_table()
    if received := found.receive(number):
        places[received["row"].to_numpy()] = np.arange(len(received))
        rows = received.drop_columns("row")
    verified = _store(work, number, sides, rows.take(pa.array(places, mask=places < 0)))
    return int(np.count_nonzero((places < 0) & (reasons == Reason.NONE))), verified
