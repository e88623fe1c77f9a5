"""`equipoise score` as a whole command, on vectors that share a space, and on ten times as many."""

import json
import resource
import shutil
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import data
from benchmarks.harness import SCRATCH, Row, median_seconds, require

WIDTH, PAIRS_PER_FILE, FILES = 768, 100_000, 10
_TOPICS = 2000


def vector_pool(files: int = FILES) -> list[Path]:
    """DataComp's layout, with synthetic vectors: long-tailed topics, and a gap between towers."""
    folder = SCRATCH / "vectors"
    folder.mkdir(parents=True, exist_ok=True)
    centres = np.random.default_rng(0).standard_normal((_TOPICS + 2, WIDTH), np.float32)
    tables = [folder / f"{number:05d}.parquet" for number in range(files)]
    for number, table in enumerate(tables):
        if table.exists():
            continue
        rng = np.random.default_rng([1, number])
        noise = partial(rng.standard_normal, (PAIRS_PER_FILE, WIDTH), np.float32)
        meaning = centres[rng.zipf(1.3, PAIRS_PER_FILE) % _TOPICS] + noise()
        towers = (("l14_img", centres[-1]), ("l14_txt", centres[-2]))
        arrays = {name: (meaning + 1.5 * noise() + gap).astype(np.float16) for name, gap in towers}
        np.savez(table.with_suffix(".npz"), **arrays)
        uids = [rng.bytes(16).hex() for _ in range(PAIRS_PER_FILE)]
        captions = data.varied_captions("CC3M", PAIRS_PER_FILE, number)
        pl.DataFrame({"uid": uids, "text": captions}).write_parquet(table)
    return tables


def measure() -> list[Row]:
    pool, out = vector_pool(), SCRATCH / "out" / "scores"
    core_seconds: dict[int, list[float]] = {1: [], FILES: []}

    def command(files: int) -> None:
        arguments = [*pool[:files], "--out", out, "--engine", "inline", "--no-nearest", "--json"]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        done = subprocess.run(
            [sys.executable, "-m", "equipoise.cli", "score", *arguments],
            capture_output=True,
            check=True,
        )
        core_seconds[files].append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
        summary = json.loads(done.stdout)
        require(summary["counts"]["scored"] == files * PAIRS_PER_FILE, "every pair was scored")
        require(summary["heads"] == "none", "the vectors were scored as they are")

    rivals = {"small": partial(command, 1), "large": partial(command, FILES)}
    seconds = median_seconds(rivals, before_each=lambda _: shutil.rmtree(out, ignore_errors=True))
    small, large = (
        n * PAIRS_PER_FILE / statistics.median(each) for n, each in core_seconds.items()
    )
    work = f"Three scores for 1M pairs of {WIDTH}-wide vectors"
    times = f"{seconds['large']:.1f} s, {seconds['small']:.1f} s"
    return [
        Row(work, "", large / 1000, "k pairs a core-second", f"{small / 1000:.3g}k on a tenth"),
        Row(f"{work}, time", "a tenth of them", seconds["large"] / seconds["small"], "×", times),
    ]
