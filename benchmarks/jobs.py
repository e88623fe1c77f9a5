"""Our side of the whole-job benchmarks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.harness import KEYWORDS, SCRATCH, require
from benchmarks.peers import THRESHOLD
from equipoise.pipeline import CurateConfig, Run, curate


def out(name: str) -> Path:
    return SCRATCH / "out" / name


def clear(name: str) -> None:
    """Also waits for the disk, so that no rival pays for another's writes."""
    shutil.rmtree(out(name), ignore_errors=True)
    out(name).mkdir(parents=True)
    os.sync()


def python(*arguments: object, **environment: str) -> str:
    """A whole process, until all that it wrote is on disk. Returns its standard error."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    require(done.returncode == 0, f"{arguments[:3]} succeeds: {done.stderr[-2000:]}")
    os.sync()
    return done.stderr


def equipoise(*arguments: object, **environment: str) -> str:
    return python("-m", "equipoise.cli", *arguments, **environment)


def warm_cache(shard: str, *flags: str) -> None:
    """Of compiled code and of fonts."""
    clear("warm-up")
    equipoise("curate", shard, "--keywords", KEYWORDS, *flags, "--out", out("warm-up"))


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
