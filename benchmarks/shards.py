"""The whole job on over 5 GB of shards, keeping half, against `cp` and two scripts."""

import os
import subprocess
from dataclasses import replace

import numpy as np

from benchmarks import data, jobs, shard_peers
from benchmarks.harness import KEYWORDS, Row, median_seconds, require, speedup
from benchmarks.peers import THRESHOLD
from equipoise.core.execution.session import ray_session
from equipoise.pipeline import curate, open_run
from equipoise.pipeline.formats.archives.headers import list_members

SHARDS, SAMPLES = 34, 5000
SIZE = SHARDS * SAMPLES // 2


def _images_written(name: str) -> int:
    count = 0
    for path in jobs.out(name).rglob("*.tar"):
        with path.open("rb") as file:
            count += sum(member.endswith(".jpg") for member in list_members(file.fileno()).names)
    return count


def _check(ours: str, peer: str, weights: np.ndarray) -> None:
    run = open_run(jobs.out(ours))
    require(np.allclose(jobs.weights(run), weights, 1e-9, 0), f"{peer} has our weights")
    require(_images_written(peer) == _images_written(ours) == SIZE, f"{peer} writes as many")


def _whole_commands(pool: list[str], work: str) -> list[Row]:
    def ours(name: str, *flags: object) -> None:
        half = "--size", SIZE, "--max-repeats", 1
        jobs.equipoise(
            "curate", *pool, "--keywords", KEYWORDS, *half, *flags, "--out", jobs.out(name)
        )

    def copy() -> None:
        shards = open_run(jobs.out("default")).shards
        subprocess.run(["cp", "--reflink=never", *shards, jobs.out("cp")], check=True)
        os.sync()

    jobs.warm_cache(pool[0])
    rivals = {
        "default": lambda: ours("default"),
        "cp": copy,
        "ours": lambda: ours("ours", "--match", "metaclip", "--threshold", THRESHOLD),
        "script": lambda: jobs.python(
            "-m", "benchmarks.shard_peers", SIZE, jobs.out("script"), *pool
        ),
    }
    seconds = median_seconds(rivals, before_each=jobs.clear)
    _check("ours", "script", np.load(jobs.out("script") / "weights.npy"))
    for name in seconds:
        jobs.clear(name)
    return [
        speedup(work, "a `webdataset` script", seconds["ours"], seconds["script"]),
        replace(
            speedup(f"{work}, time", "`cp` of its output", seconds["default"], seconds["cp"]),
            value=seconds["default"] / seconds["cp"],
        ),
    ]


def with_ray_up(pool: list[str], work: str) -> Row:
    weights = []

    def prepare(name: str) -> None:
        if name == "ours":
            jobs.warm_up(pool[:4])  # Ray Data's turn has replaced our workers with its own.
        jobs.clear(name)

    rivals = {
        "ours": lambda: curate(jobs.config(pool, "ours", size=SIZE, max_repeats=1)),
        "data": lambda: weights.append(shard_peers.with_ray_data(pool, SIZE, jobs.out("data"))),
    }
    with ray_session(cpus=2):
        # One turn, since Ray Data's takes minutes.
        seconds = median_seconds(rivals, 1, prepare)
    _check("ours", "data", weights[-1])
    for name in seconds:
        jobs.clear(name)
    return speedup(f"{work}, on a Ray that is up", "Ray Data", *seconds.values())


def measure() -> list[Row]:
    pool = data.shard_pool(SHARDS, SAMPLES, enlarged=True)
    gigabytes = sum(map(os.path.getsize, pool)) / 1e9
    require(gigabytes >= 5, "the pool holds 5 GB")
    work = f"`curate` on {gigabytes:.1f} GB of shards"
    return [*_whole_commands(pool, work), with_ray_up(pool, work)]
