"""Our side of the whole-job benchmarks."""

import os
import shutil
from pathlib import Path

import numpy as np

from benchmarks.harness import KEYWORDS, SCRATCH
from benchmarks.peers import THRESHOLD
from equipoise.pipeline import CurateConfig, Run, curate


def out(name: str) -> Path:
    return SCRATCH / "out" / name


def clear(name: str) -> None:
    """Also waits for the disk, so that no rival pays for another's writes."""
    shutil.rmtree(out(name), ignore_errors=True)
    out(name).mkdir(parents=True)
    os.sync()


def config(pool: list[str], name: str, **options: object) -> CurateConfig:
    shared = {"match": "metaclip", "threshold": THRESHOLD, "engine": "ray"}
    return CurateConfig(pool=pool, keywords=KEYWORDS, out=out(name), **shared, **options)


def warm_up(pool: list[str]) -> None:
    """Starts the workers, and loads the compiled code into them."""
    for _ in range(2):
        clear("warm-up")
        curate(config(pool, "warm-up", size=10_000, shard_size=1000))


def weights(run: Run) -> np.ndarray:
    return run.samples().select("weight").collect().to_series().to_numpy()
