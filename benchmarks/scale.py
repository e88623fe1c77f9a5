"""Ten times the captions, and ten times the files: time, and the peak memory of each process."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import psutil

from benchmarks import data, jobs
from benchmarks.harness import Row, median_seconds, peak_gigabytes, require
from equipoise.core.execution.session import ray_session
from equipoise.pipeline import curate

_SAMPLES_PER_SMALL_SHARD = 20


def _compare(what: str, pool: list[str], pairs: int) -> list[Row]:
    runs = {}

    def job(name: str, files: list[str]) -> None:
        runs[name] = curate(jobs.config(files, name))

    tenth = pool[: len(pool) // 10]
    with ray_session(cpus=2):
        jobs.warm_up(tenth[: max(1, len(tenth) // 5)])
        rivals = {"small": partial(job, "small", tenth), "large": partial(job, "large", pool)}
        seconds = median_seconds(rivals, before_each=jobs.clear)
        children = psutil.Process().children(recursive=True)
        workers = [each for each in children if each.name().startswith("ray::")]
        worker, driver = (
            max(peak_gigabytes(each.pid) for each in workers),
            peak_gigabytes(os.getpid()),
        )
    require(
        runs["large"].counts["read"] == 10 * runs["small"].counts["read"] == pairs, "all was read"
    )
    stored = sum(path.stat().st_size for path in jobs.out("large").rglob("*")) / 1e9
    for name in rivals:
        jobs.clear(name)
    detail = f"{seconds['large']:.1f} s, {seconds['small']:.1f} s; run folder {stored:.1f} GB"
    return [
        Row(
            f"{what}, time",
            "a tenth of them",
            seconds["large"] / seconds["small"],
            "×",
            detail,
        ),
        Row(f"{what}, driver's peak memory", "", driver, " GB"),
        Row(f"{what}, a worker's peak memory", "", worker, " GB"),
    ]


def measure() -> list[Row]:
    shards = data.shard_pool(5000, _SAMPLES_PER_SMALL_SHARD, enlarged=False)
    cases = [
        ("50M captions", data.parquet_pool(50), 50_000_000),
        ("5,000 small shards", shards, 5000 * _SAMPLES_PER_SMALL_SHARD),
    ]
    # A new process for each, so that its peak is the job's own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        return [row for case in cases for row in fresh.submit(_compare, *case).result()]
