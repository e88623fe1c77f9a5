"""The whole job on over 5 GB of shards, keeping half, and its write stage against `cp`."""

import os
import statistics
import subprocess
import sys

import numpy as np

from benchmarks import data, jobs, shard_peers
from benchmarks.harness import KEYWORDS, Row, median_seconds, require
from benchmarks.peers import THRESHOLD
from equipoise.core.execution.session import ray_session
from equipoise.pipeline import curate
from equipoise.pipeline.formats.archives.headers import list_members

SHARDS, SAMPLES = 34, 5000
SIZE = SHARDS * SAMPLES // 2


def _images_written(name: str) -> int:
    count = 0
    for path in jobs.out(name).rglob("*.tar"):
        with path.open("rb") as file:
            count += sum(member.endswith(".jpg") for member in list_members(file.fileno()).names)
    return count


def measure() -> list[Row]:
    pool = data.shard_pool(SHARDS, SAMPLES, enlarged=True)
    gigabytes = sum(map(os.path.getsize, pool)) / 1e9
    require(gigabytes >= 5, "the pool holds 5 GB")
    runs, weights, classic = [], {}, shard_peers.WithWebdataset()

    def ours() -> None:
        runs.append(curate(jobs.config(pool, "ours", size=SIZE, max_repeats=1)))

    def peer(name: str, job) -> None:
        weights[name] = job(pool, SIZE, jobs.out(name))

    def prepare(name: str) -> None:
        if name == "ours":
            jobs.warm_up(pool[:4])  # Ray Data's turn has replaced our workers with its own.
        jobs.clear(name)

    with ray_session(cpus=2), classic.pool:
        seconds = median_seconds(
            {
                "ours": ours,
                "cp": lambda: subprocess.run(
                    ["cp", "--reflink=never", *runs[-1].shards, jobs.out("cp")], check=True
                ),
                "webdataset": lambda: peer("webdataset", classic.curate),
                "Ray Data": lambda: peer("Ray Data", shard_peers.with_ray_data),
            },
            before_each=prepare,
        )
    for name, theirs in weights.items():
        require(np.allclose(jobs.weights(runs[-1]), theirs, 1e-9, 0), f"{name} has our weights")
        require(_images_written(name) == _images_written("ours") == SIZE, f"{name} writes as many")

    flags = f"--match metaclip --threshold {THRESHOLD} --size {SIZE} --max-repeats 1 --workers 2"
    command = [sys.executable, "-m", "equipoise.cli", "curate", *pool, *flags.split()]
    command += ["--keywords", KEYWORDS, "--out", jobs.out("ours")]
    cold = median_seconds(
        {"ours": lambda: subprocess.run(command, check=True, capture_output=True)},
        before_each=jobs.clear,
    )["ours"]
    for name in seconds:
        jobs.clear(name)

    write = statistics.median(run.manifest["timings"]["write"] for run in runs)
    work = f"Whole job, {gigabytes:.1f} GB of shards"
    return [
        *(
            Row(
                work,
                against,
                seconds[name] / seconds["ours"],
                "×",
                f"{seconds['ours']:.1f} s, {seconds[name]:.1f} s",
            )
            for name, against in (
                ("webdataset", "2 × webdataset + pyahocorasick"),
                ("Ray Data", "Ray Data"),
            )
        ),
        Row(f"{work}, cold", "starting Python and Ray too", cold, " s"),
        Row(
            "Write stage, time",
            "`cp` of its output",
            write / seconds["cp"],
            "×",
            f"{write:.2f} s, {seconds['cp']:.2f} s",
        ),
    ]
