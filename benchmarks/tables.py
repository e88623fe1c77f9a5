"""The whole job on 8 million captions in Parquet, and one balancing round on their joint."""

from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy.sparse import csr_matrix, vstack

from benchmarks import data, jobs, peers
from benchmarks.harness import DATA, KEYWORDS, Row, median_seconds, require, speedup
from equipoise.core.execution.options import EngineOptions
from equipoise.core.execution.session import ray_session
from equipoise.pipeline import Run, open_run
from equipoise.pipeline.balancing.methods import solve
from equipoise.pipeline.balancing.target import Aim
from equipoise.pipeline.report.stored import stored_joint

MILLIONS = 8
_EXTRA_ROUNDS = 4
_REWRITE = """
import sys, polars as pl
for number, file in enumerate(sys.argv[2:]):
    pl.read_parquet(file).write_parquet(f"{sys.argv[1]}/{number}.parquet")
"""


def _one_round(run: Run) -> Row:
    with stored_joint(run, EngineOptions(engine="ray")) as (joint, census):
        blocks = (joint.blocks.read(number) for number in range(joint.blocks.count))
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


def whole_commands() -> list[Row]:
    pool = data.parquet_pool(MILLIONS)
    flags = "--keywords", KEYWORDS, "--match", "metaclip", "--threshold", peers.THRESHOLD
    jobs.warm_cache(str(DATA / "captions/cc3m-val.parquet"))
    rivals = {
        "ours": lambda: jobs.equipoise("curate", *pool, *flags, "--out", jobs.out("ours")),
        "polars": lambda: jobs.python("-m", "benchmarks.table_peer", jobs.out("polars"), *pool),
        "rewrite": lambda: jobs.python("-c", _REWRITE, jobs.out("rewrite"), *pool),
    }
    seconds = median_seconds(rivals, before_each=jobs.clear)
    run = open_run(jobs.out("ours"))
    theirs = pl.read_parquet(jobs.out("polars") / "samples-*", columns=["weight", "copies"])
    require(np.allclose(jobs.weights(run), theirs["weight"], 1e-9, 0), "polars has our weights")
    require(len(np.load(jobs.out("polars") / "subset.npy")) == len(run.subset()), "as many uids")
    jobs.clear("polars")
    jobs.clear("rewrite")
    folder, read = (
        sum(each.stat().st_size for each in files) / 1e9
        for files in (jobs.out("ours").rglob("*"), map(Path, pool))
    )
    work = f"`curate` on {MILLIONS}M captions with a `uid`"
    ours, script, rewrite = seconds.values()
    return [
        speedup(work, "a polars script", ours, script),
        Row(
            "The same, time",
            "polars only reading and rewriting the files",
            ours / rewrite,
            "×",
            f"{ours:.1f} s, {rewrite:.1f} s",
        ),
        Row("Its run folder", "its input", folder / read, "×", f"{folder:.2f} GB, {read:.2f} GB"),
    ]


def measure() -> list[Row]:
    rows = whole_commands()
    with ray_session(cpus=2):
        rows.append(_one_round(open_run(jobs.out("ours"))))
    jobs.clear("ours")
    return rows
