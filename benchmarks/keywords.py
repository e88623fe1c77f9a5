"""Building a list against curating with one, and what languages cost."""

import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from benchmarks import data, jobs
from benchmarks.harness import (
    DATA,
    KEYWORDS,
    REPEATS,
    SCRATCH,
    Row,
    median_seconds,
    peak_gigabytes,
    require,
)
from equipoise.pipeline import open_run
from equipoise.pipeline.languages import detection

_LANGUAGES = {"en": 0.55, "de": 0.2, "zh": 0.1, "fr": 0.1, "cs": 0.05}


def _equipoise(*arguments: object) -> float:
    """Runs the command, and returns its peak memory, which is that of all its tasks together."""
    command, peak = [Path(sys.executable).with_name("equipoise"), *arguments], 0.0
    job = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while job.poll() is None:
        # A process may end while it is being looked at.
        with suppress(psutil.Error, OSError, IndexError):
            peak = peak_gigabytes(job.pid)
        time.sleep(0.2)
    require(job.returncode == 0, f"`equipoise {arguments[0]}` succeeds")
    return peak


def _building(millions: int, repeats: int) -> list[Row]:
    pool, peaks = data.parquet_pool(millions), []

    def build(files: list[str] = pool) -> None:
        peaks.append(_equipoise("keywords", *files, "--out", jobs.out("build") / "list.txt"))

    def curate(files: list[str] = pool) -> None:
        _equipoise("curate", *files, "--keywords", KEYWORDS, "--out", jobs.out("curate"))

    rivals = {"build": build, "curate": curate}
    # Fills the caches of compiled code and fonts.
    median_seconds({name: partial(each, pool[:1]) for name, each in rivals.items()}, 1, jobs.clear)
    seconds = median_seconds(rivals, repeats, jobs.clear)
    require(open_run(jobs.out("curate")).counts["read"] == millions * 10**6, "all was read")
    keywords = len((jobs.out("build") / "list.txt").read_bytes().splitlines())
    jobs.clear("curate")
    work = f"Building a list from {millions}M captions"
    detail = f"{seconds['build']:.1f} s, {seconds['curate']:.1f} s; {keywords:,} keywords"
    return [
        Row(f"{work}, time", "curating them", seconds["build"] / seconds["curate"], "×", detail),
        Row(f"{work}, peak memory of both workers", "", max(peaks), " GB"),
    ]


def _matching(millions: int, repeats: int) -> list[Row]:
    """The same captions and list on both sides, with languages assigned at random."""
    pool = SCRATCH / "captions-with-languages.parquet"
    table = pl.read_parquet(data.parquet_pool(millions))
    drawn = np.random.default_rng(0).choice(len(_LANGUAGES), len(table), p=[*_LANGUAGES.values()])
    table = table.with_columns(language=pl.Series(list(_LANGUAGES)).gather(drawn))
    table.write_parquet(pool, row_group_size=125_000)
    options = {"one": (), "five": ("--language", "language")}
    stages: dict[str, list[float]] = {name: [] for name in options}

    def curate(name: str) -> None:
        _equipoise("curate", pool, "--keywords", KEYWORDS, "--out", jobs.out(name), *options[name])
        timings = open_run(jobs.out(name)).manifest["timings"]
        stages[name].append(timings["language"] + timings["match"])

    whole = median_seconds({name: partial(curate, name) for name in options}, repeats, jobs.clear)
    matches = {open_run(jobs.out(name)).manifest["outcome"]["matches"] for name in options}
    require(len(matches) == 1, "both found the same matches")
    one, five = (float(np.median(each)) for each in stages.values())
    detail = f"{five:.1f} s, {one:.1f} s; whole jobs {whole['five']:.1f} s, {whole['one']:.1f} s"
    work = f"Matching {millions}M captions with `--language COLUMN`, speed"
    return [Row(work, "without it", one / five, "×", detail)]


def _detecting() -> Row:
    table = pl.read_parquet(DATA / "captions/five-languages.parquet")
    detection.guess(table["caption"].head(1))  # Loads the model.
    start = time.process_time()
    guesses = detection.guess(table["caption"])
    found = detection.settle(guesses, detection.count_sure(guesses))
    rate = len(table) / (time.process_time() - start)
    is_right = table.select("language", right=found == table["language"])
    right = is_right.group_by("language").mean()["right"]
    detail = f"{right.mean():.2%} right, as a mean of five languages"
    return Row("Detecting languages, one core", "", rate / 1000, " thousand captions/s", detail)


def measure(millions: int = 20, repeats: int = REPEATS) -> list[Row]:
    """One run of each side at the full size, since it is long enough to be steady."""
    return [*_building(millions, 1), *_matching(max(1, millions // 4), repeats), _detecting()]
