"""What verifying by captions adds to the time of a join."""

import statistics
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import data, jobs
from benchmarks.harness import REPEATS, SCRATCH, Row, require
from equipoise.pipeline import open_run
from equipoise.pipeline.formats.fields.caption_hashes import hash_captions

MILLIONS = 4
# The columns of each side table, besides the ids and the four scores.
EXTRA = {"unverified": ["dropped"], "scores": ["dropped", "caption_hash"], "captions": ["caption"]}


def _tables(pool: list[str], order: str) -> dict[str, Path]:
    rows, rng = pl.read_parquet(pool), np.random.default_rng(0)
    captions = rows.drop("uid").to_series().alias("caption")
    rows = rows.select(
        "uid",
        captions,
        key="uid",
        dropped=pl.lit(None, pl.String),
        caption_hash=pl.Series(hash_captions(captions.rechunk().to_arrow())),
        **{
            name: pl.Series(rng.random(len(rows), np.float32))
            for name in ("cosine", "alignment", "density", "nearest")
        },
    )
    rows = rows if order == "in order" else rows.sample(fraction=1, shuffle=True, seed=0)
    paths = {name: SCRATCH / f"side-{name}.parquet" for name in EXTRA}
    for name, own in EXTRA.items():
        unwanted = {"dropped", "caption_hash", "caption"} - set(own)
        rows.drop(unwanted).write_parquet(paths[name], row_group_size=1 << 18)
    return paths


def _join_seconds(pool: list[str], name: str, table: Path) -> float:
    jobs.clear(name)
    flags = "--scores", table, "--size", 1000, "--sampler", "top", "--out", jobs.out(name)
    jobs.equipoise("curate", *pool, *flags)
    manifest = open_run(jobs.out(name)).manifest
    verified = manifest["joins"][0]["verified"] > 0.99 * MILLIONS * 1e6
    require(verified == (name != "unverified"), f"{name} is verified as its name says")
    return manifest["timings"]["join"]


def measure() -> list[Row]:
    pool, rows = data.parquet_pool(MILLIONS), []
    for order in ("in order", "shuffled"):
        tables = _tables(pool, order)
        turns = [[_join_seconds(pool, *each) for each in tables.items()] for _ in range(REPEATS)]
        plain, *others = map(statistics.median, zip(*turns, strict=True))
        for kind, seconds in zip(("scores", "a table with captions"), others, strict=True):
            work = f"Joining {kind} to {MILLIONS}M pairs, {order}, time"
            detail = f"{seconds:.2f} s, {plain:.2f} s"
            rows.append(Row(work, "with nothing to verify", seconds / plain, "×", detail))
    return rows
