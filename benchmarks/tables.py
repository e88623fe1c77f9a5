"""The whole job on 20 million captions in Parquet, and one balancing round on their joint."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
from scipy.sparse import csr_matrix, vstack

from benchmarks import data, jobs, peers
from benchmarks.harness import Row, median_seconds, require
from equipoise.core.execution.options import EngineOptions
from equipoise.core.execution.session import ray_session
from equipoise.pipeline import Run, curate
from equipoise.pipeline.balancing.methods import solve
from equipoise.pipeline.balancing.target import Aim
from equipoise.pipeline.report.stored import stored_joint

MILLIONS = 20
_EXTRA_ROUNDS = 4
_FILES_AT_ONCE = 5


def with_polars(files: list[str], out: Path) -> None:
    """On whole series of five files: a lazy query would build the automaton for every morsel."""
    keywords = pl.Series(data.keywords())
    patterns = " " + keywords + " "
    numbered = pl.Enum(patterns)

    def match(group: list[str]) -> pl.DataFrame:
        pairs = pl.concat(pl.read_parquet(file).with_columns(source=pl.lit(file)) for file in group)
        spaced = pairs.select(peers.spaced_column(pl.col("caption"))).to_series().rechunk()
        found = spaced.str.extract_many(patterns.implode(), overlapping=True)
        return pairs.with_columns(ids=found.cast(pl.List(numbered)).to_physical().list.unique())

    groups = [
        files[first : first + _FILES_AT_ONCE] for first in range(0, len(files), _FILES_AT_ONCE)
    ]
    with ThreadPoolExecutor(2) as threads:
        parts = list(threads.map(match, groups))
    lists = pl.concat(part["ids"] for part in parts)
    indptr = np.concatenate([[0], lists.list.len().to_numpy().cumsum(dtype=np.int64)])
    ids = lists.explode(empty_as_null=False).to_numpy()
    a = csr_matrix((np.ones(len(ids)), ids, indptr), shape=(len(lists), len(keywords)))
    weights = peers.balanced_weights(a)
    marks = np.floor(np.cumsum(weights) * np.count_nonzero(weights) + 0.5)
    copies = np.diff(marks, prepend=0).astype(np.int64)
    counts = pl.DataFrame(
        {"keyword": keywords, "count": a.sum(axis=0).A1, "curated_count": a.T @ copies}
    )
    counts.write_parquet(out / "keywords.parquet")

    def report(number: int) -> None:
        part = parts[number]
        rows = slice(start := sum(map(len, parts[:number])), start + len(part))
        ids = part["ids"].to_arrow()
        # Plain strings: polars writes lists of a 500,000-value Enum far more slowly.
        found = pa.LargeListArray.from_arrays(
            ids.offsets, keywords.gather(pl.Series(ids.values)).to_arrow()
        )
        part = part.with_columns(
            keywords=pl.Series(found), weight=weights[rows], copies=copies[rows]
        )
        fate = (
            pl.when(pl.col("weight") == 0)
            .then(pl.lit("no_match"))
            .when(pl.col("copies") == 0)
            .then(pl.lit("not_sampled"))
        )
        part = part.drop("ids").with_columns(
            key=pl.int_range(pl.len()).cast(pl.String), dropped=fate
        )
        part.write_parquet(
            out / f"samples-{number:03d}.parquet", compression_level=1, statistics=False
        )

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(report, range(len(parts))))


def _one_round(run: Run) -> Row:
    with stored_joint(run, EngineOptions(engine="ray")) as (joint, census):
        blocks = (joint.blocks.read(number)[0] for number in range(joint.blocks.count))
        a = vstack(
            [
                csr_matrix(
                    (np.ones(len(each.indices)), each.indices, each.indptr),
                    (len(each), each.keywords),
                )
                for each in blocks
            ],
            format="csr",
        )
        u, v = np.ones(a.shape[0]), np.ones(a.shape[1])
        rounds = partial(solve, "balance", joint, census, Aim(threshold=peers.THRESHOLD))
        seconds = median_seconds(
            {
                "one": lambda: rounds(1),
                "more": lambda: rounds(1 + _EXTRA_ROUNDS),
                "scipy": lambda: (a @ v, a.T @ u),
            }
        )
    require(
        np.allclose(jobs.weights(run), peers.balanced_weights(a), 1e-9, 0), "SciPy has our weights"
    )
    ours = (seconds["more"] - seconds["one"]) / _EXTRA_ROUNDS
    detail = f"{ours:.2f} s, {seconds['scipy']:.2f} s; {a.nnz / 1e6:.0f}M matches"
    return Row(
        "One balancing round, time",
        "two SciPy products in memory",
        ours / seconds["scipy"],
        "×",
        detail,
    )


def measure() -> list[Row]:
    pool, runs = data.parquet_pool(MILLIONS), {}

    def ours(name: str, workers: int) -> None:
        runs[name] = curate(jobs.config(pool, name, workers=workers))

    with ray_session(cpus=2):
        jobs.warm_up(pool[:1])
        seconds = median_seconds(
            {
                "two": lambda: ours("two", 2),
                "one": lambda: ours("one", 1),
                "polars": lambda: with_polars(pool, jobs.out("polars")),
            },
            before_each=jobs.clear,
        )
        one_round = _one_round(runs["two"])
    theirs = pl.read_parquet(jobs.out("polars") / "samples-*", columns=["weight", "copies"])
    require(
        np.allclose(jobs.weights(runs["two"]), theirs["weight"], 1e-9, 0), "polars has our weights"
    )
    require(theirs["copies"].sum() == runs["two"].counts["written"], "polars draws as many")
    require(runs["one"].keywords().equals(runs["two"].keywords()), "workers change nothing")
    for name in seconds:
        jobs.clear(name)

    def row(work: str, against: str, name: str) -> Row:
        detail = f"{seconds['two']:.1f} s, {seconds[name]:.1f} s"
        return Row(work, against, seconds[name] / seconds["two"], "×", detail)

    return [
        row(f"Whole job, {MILLIONS}M captions in Parquet", "a polars script", "polars"),
        row("The same on two workers", "one worker", "one"),
        one_round,
    ]
