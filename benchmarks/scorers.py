"""A user's scorer against Ray Data, and what `--like` adds to the three pair scores."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import polars as pl

from benchmarks import data, jobs, scorer_peer
from benchmarks.harness import DATA, SCRATCH, Row, median_seconds, require, speedup
from benchmarks.scoring import vector_pool

SHARDS, SAMPLES, EXAMPLES = 12, 5000, 10_000


def against_ray_data() -> Row:
    pool, scorer = data.shard_pool(SHARDS, SAMPLES, enlarged=True), f"{scorer_peer.__file__}:touch"
    rivals = {
        "ours": lambda: jobs.equipoise(
            "score", *pool, "--scorer", scorer, "--out", jobs.out("ours")
        ),
        "data": lambda: jobs.python("-m", "benchmarks.scorer_peer", jobs.out("data"), *pool),
    }
    jobs.clear("warm-up")
    jobs.equipoise("score", pool[0], "--scorer", scorer, "--out", jobs.out("warm-up"))
    seconds = median_seconds(rivals, before_each=jobs.clear)
    ours, theirs = (
        pl.read_parquet(jobs.out(name) / "*.parquet").select("key", "red").sort("key")
        for name in rivals
    )
    require(len(ours) == SHARDS * SAMPLES and ours.equals(theirs), "both saw the same pixels")
    work = f"`score` with a scorer that touches {len(ours):,} images"
    return speedup(work, "Ray Data", seconds["ours"], seconds["data"])


def _score(name: str, peaks: dict[str, float], *arguments: object) -> None:
    command = [sys.executable, "-m", "equipoise.cli", "score", *map(str, arguments)]
    with subprocess.Popen(
        [*command, "--out", jobs.out(name)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    require(status == 0, f"{name} succeeds")
    peaks[name] = usage.ru_maxrss * 1024 / 1e9


def _examples(table: os.PathLike, array: str) -> os.PathLike:
    """Blends of two of the pool's vectors each, so that no two are equal."""
    vectors = np.load(f"{os.fspath(table).removesuffix('.parquet')}.npz")[array].astype(np.float32)
    chosen = np.random.default_rng(0).integers(len(vectors), size=(2, EXAMPLES))
    np.save(
        path := SCRATCH / f"examples-{array}.npy", vectors[chosen[0]] + 0.5 * vectors[chosen[1]]
    )
    return path


def likeness() -> list[Row]:
    web, large, peaks = sorted((DATA / "web/pool").glob("*.parquet")), vector_pool(4), {}
    like_web, like_large = _examples(web[0], "lite0_img"), _examples(large[0], "l14_img")
    commands = {
        "web": [*web],
        "web, like": [*web, "--like", like_web],
        "large": [*large],
        "large, like": [*large, "--like", like_large],
        "quarter, like": [large[0], "--like", like_large],
    }
    rivals = {
        name: partial(_score, name, peaks, *each, "--no-nearest") for name, each in commands.items()
    }
    seconds = median_seconds(rivals, before_each=jobs.clear)

    def row(work: str, against: str, ours: str, theirs: str) -> Row:
        detail = f"{seconds[ours]:.1f} s, {seconds[theirs]:.1f} s; "
        detail += f"peak memory {peaks[ours]:.2f} GB, {peaks[theirs]:.2f} GB"
        return Row(work, against, seconds[ours] / seconds[theirs], "×", detail)

    work = f"`score --like` with {EXAMPLES:,} examples"
    return [
        row(f"{work}, on the skewed pool, time", "without `--like`", "web, like", "web"),
        row("The same on 400,000 pairs, time", "without `--like`", "large, like", "large"),
        row("The same, time", "a quarter of them", "large, like", "quarter, like"),
    ]


def measure() -> list[Row]:
    return [against_ray_data(), *likeness()]
