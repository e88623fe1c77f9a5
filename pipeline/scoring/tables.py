"""Writes the tables of a folder of scores: what identifies each pair, and its columns."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import layout
from equipoise.pipeline.formats.fields.caption_hashes import CAPTION_HASH, caption_hashes
from equipoise.pipeline.scoring.listing import ListedPool
from equipoise.pipeline.scoring.request import Result
from equipoise.pipeline.scoring.running import DROPPED


@dataclass(frozen=True)
class _Tables:
    listing: WorkFolder
    # The optional columns that any pair has.
    identifying: frozenset[str]
    # The columns to take over from the tables that are there.
    kept: list[str]
    results: list[Result]


def write_tables(
    engine: Engine, pool: ListedPool, kept: list[Record], results: list[Result]
) -> Counter[str]:
    """Write a table for each part, and count by reason the pairs that lack some of their values."""
    columns = [name for each in kept for name in each["columns"]]
    tables = _Tables(pool.work, pool.columns, columns, results)
    return sum(engine.map("write", _write, range(len(pool.parts)), tables), Counter[str]())


def _write(number: int, tables: _Tables) -> Counter[str]:
    url, listed = f"{tables.listing.out}/{layout.scores_file(number)}", tables.listing.read(number)
    pairs = pl.DataFrame(listed.select(["uid", "key", "url", "problem"]))
    is_usable = pairs["problem"].is_null()
    places = pl.Series(np.cumsum(is_usable.to_numpy()) - 1).set(~is_usable, None)
    columns: list[pl.Series] = []
    reasons = [pairs["problem"]]
    if tables.kept:
        before = arrow.read_parquet(url, [*tables.kept, DROPPED])
        if len(before) != len(pairs):
            raise InputError(f"{url} no longer fits its pool. Pass --overwrite.")
        lacks_values = before.select(pl.any_horizontal(pl.exclude(DROPPED).is_null())).to_series()
        columns += before.drop(DROPPED).get_columns()
        reasons.append(before[DROPPED].set(~lacks_values, None))
    for result in tables.results:
        found = result.columns.read(number)
        columns += (found[name].gather(places) for name in result.record["columns"])
        reasons.append(found[DROPPED].gather(places))
    dropped = pl.select(pl.coalesce(reasons).alias(DROPPED)).to_series()
    hashes = pl.Series(CAPTION_HASH, caption_hashes(listed))
    absent = {"uid", "url"} - tables.identifying
    table = pairs.drop("problem", *absent).with_columns(*columns, dropped, hashes)
    arrow.write_parquet(url, table)
    return Counter(dropped.drop_nulls())
