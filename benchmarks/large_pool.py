"""`curate --dedup caption` on 200 million captions and on a tenth: time, memory and disk."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import psutil

from benchmarks import data, jobs
from benchmarks.harness import DATA, KEYWORDS, Row, peak_gigabytes, require
from equipoise.core.progress import repeating
from equipoise.pipeline import open_run

MILLIONS = 200
_SECONDS_BETWEEN_READINGS = 1.0


@dataclass
class _Usage:
    """What one job used. Sizes are in gigabytes."""

    seconds: float = 0.0
    memory: float = 0.0
    disk: float = 0.0
    run_folder: float = 0.0
    detail: str = ""

    def read(self) -> None:
        for process in psutil.Process().children(recursive=True):
            # A process or a file may go away while we look at it.
            with suppress(OSError, IndexError):
                self.memory = max(self.memory, peak_gigabytes(process.pid))
        with suppress(OSError):
            self.run_folder = sum(each.stat().st_size for each in jobs.out("ours").rglob("*")) / 1e9
            self.disk = max(self.disk, self.run_folder)


def _curate(pool: list[str]) -> _Usage:
    jobs.clear("ours")
    usage, start = _Usage(), time.perf_counter()
    with repeating(usage.read, _SECONDS_BETWEEN_READINGS):
        flags = "--keywords", KEYWORDS, "--dedup", "caption", "--out", jobs.out("ours")
        jobs.equipoise("curate", *pool, *flags)
        usage.seconds = time.perf_counter() - start
    usage.read()
    run = open_run(jobs.out("ours"))
    counts, phases = run.counts, run.manifest["timings"]
    require(counts["read"] == 1_000_000 * len(pool), "all was read")
    subset = np.load(jobs.out("ours") / "subset.npy", mmap_mode="r")
    require(len(subset) == counts["written"], "subset.npy has every sample")
    require((subset["f0"][1:] >= subset["f0"][:-1]).all(), "subset.npy is sorted")
    usage.detail = (
        f"{counts['dropped']['duplicate'] / counts['read']:.0%} duplicates; "
        + ", ".join(f"{phase} {seconds:.0f} s" for phase, seconds in phases.items() if seconds >= 1)
    )
    jobs.clear("ours")
    return usage


def measure() -> list[Row]:
    pool = data.parquet_pool(MILLIONS)
    jobs.warm_cache(str(DATA / "captions/cc3m-val.parquet"), "--dedup", "caption")
    small, large = _curate(pool[: MILLIONS // 10]), _curate(pool)
    work, read = f"{MILLIONS}M captions", sum(map(os.path.getsize, pool)) / 1e9
    seconds = f"{large.seconds:.0f} s ({large.detail}), {small.seconds:.1f} s ({small.detail})"
    folder = f"{large.run_folder:.1f} GB when finished; the input has {read:.1f} GB"
    return [
        Row(f"{work}, time", "a tenth of them", large.seconds / small.seconds, "×", seconds),
        Row(f"{work}, peak memory", "", large.memory, " GB", f"{small.memory:.2f} GB for a tenth"),
        Row(f"{work}, peak size of the run folder", "", large.disk, " GB", folder),
    ]
