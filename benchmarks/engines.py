"""`--engine auto` against the faster of the other two, as whole commands."""

import shutil
from functools import partial

from benchmarks import data, jobs
from benchmarks.harness import DATA, KEYWORDS, Row, median_seconds, require
from benchmarks.shards import SAMPLES, SHARDS
from equipoise.pipeline import open_run


def _compare(work: str, pool: list, *flags: object) -> Row:
    def curate(engine: str) -> None:
        options = ["--keywords", KEYWORDS, "--engine", engine, "--out", jobs.out(engine)]
        jobs.equipoise("curate", *pool, *flags, *options)

    rivals = {engine: partial(curate, engine) for engine in ("auto", "inline", "ray")}
    seconds = median_seconds(rivals, before_each=jobs.clear)
    first, *others = (open_run(jobs.out(engine)).keywords() for engine in rivals)
    require(all(map(first.equals, others)), "the engine changes nothing")
    for engine in rivals:
        jobs.clear(engine)
    ratio = seconds["auto"] / min(seconds["inline"], seconds["ray"])
    detail = ", ".join(f"{each:.1f} s" for each in seconds.values())
    return Row(
        f"`--engine auto` on {work}, time", "the faster of `inline` and `ray`", ratio, "×", detail
    )


def _twice(shards: list[str]) -> list[str]:
    jobs.clear("copies")
    return [*shards, *(shutil.copy(shard, jobs.out("copies")) for shard in shards)]


def measure() -> list[Row]:
    shards, titles = (
        data.shard_pool(SHARDS, SAMPLES, enlarged=True),
        DATA / "captions/flickr-titles.csv",
    )
    jobs.warm_cache(shards[0])
    rows = [
        _compare("13,635 titles", [titles]),
        _compare("2M captions", data.parquet_pool(2)),
        _compare("10 GB of shards", _twice(shards), "--size", SHARDS * SAMPLES, "--max-repeats", 1),
    ]
    jobs.clear("copies")
    return rows
