"""Each job, over a web server and a bucket that fail by a seeded schedule, and resumed as a user
would. It ends with an undisturbed job's bytes, and on the way fails only with a message.

For a longer run, set EQUIPOISE_FAULT_SEEDS to the number of schedules.
"""

import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from equipoise.core.files import arrow, remote, storage
from equipoise.core.output import lock
from support import hostile
from support.pairs import BUILTIN_FLAGS, COLOURS, discs, write_benchmark, write_shard
from support.pools import digests, uid, write

SEEDS = range(int(os.environ.get("EQUIPOISE_FAULT_SEEDS", 1)))
MODEL = Path(__file__).parent / "fixtures" / "model-v1"
FAULTS = [
    hostile.unavailable,
    hostile.losing_the_answer,
    hostile.cutting_the_body,
    hostile.ignoring_ranges,
]
# These hold times, or the place of the output.
RECORDS = ("work/", "run.json", "report.html", "job.json", "_job.json", "_scores.json")


@pytest.fixture(params=SEEDS)
def disturbed(request, proxy, web, bucket, tmp_path, cli, monkeypatch):
    """Runs a command calmly and under faults, and gives the two outputs."""
    monkeypatch.setattr(remote, "ATTEMPTS", 3)
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    # A job that fails may not get to remove its lock.
    monkeypatch.setattr(lock, "EXPIRY_SECONDS", 0)

    def run(*command, cached=False):
        outs = f"{tmp_path}/calm/out", f"{bucket}/out"
        caches = [["--cache", each] if cached else [] for each in (tmp_path / "cache", cached)]
        assert (calm := cli(*command, "--out", outs[0], *caches[0])).status == 0, calm.err
        deleting = hostile.keeping(".", 500, "InternalError")
        on_s3 = hostile.Schedule(request.param, 0.1, [*FAULTS, deleting])
        on_web = hostile.Schedule(request.param, 0.2, FAULTS)
        proxy.habits = [on_s3, hostile.listing_only("pool/", "out/", "cache/")]
        web.habits = [on_web, hostile.serving_ranges(most=20_000)]
        for _ in range(20):
            if not (outcome := cli(*command, "--out", outs[1], *caches[1])).status:
                break
            assert (outcome.status, "still failing" in outcome.err) == (1, True), outcome.err
        assert outcome.status == 0
        assert (on_s3.struck + on_web.struck).total() > 3
        proxy.habits = []
        return outs

    return run


@pytest.fixture
def pool(proxy, web, bucket, tmp_path):
    """Two shards on the web, and two in the bucket."""
    for number in range(4):
        shard = write_shard(
            tmp_path / f"pool/{number}.tar", discs(range(9 * number, 9 * number + 12))
        )
        if number > 1:
            write(f"{bucket}/pool/{number}.tar", shard.read_bytes())
            shard.unlink()
    return f"{web.url}/pool/*.tar", f"{bucket}/pool"


def assert_same(calm, disturbed):
    assert digests(disturbed, RECORDS) == digests(calm, RECORDS) != {}


@pytest.mark.slow
def test_curate(disturbed, pool, tmp_path):
    keywords = write(tmp_path / "keywords.txt", "\n".join(COLOURS))
    options = ["--threshold", 4, "--dedup", "image", "--shard-size", 10, "--engine", "inline"]
    assert_same(*disturbed("curate", *pool, "--keywords", keywords, *options))


@pytest.mark.slow
def test_score(disturbed, web, bucket, tmp_path):
    """Half of the tables and their vectors are on the web."""
    rng = np.random.default_rng(0)
    for number, root in enumerate([tmp_path, tmp_path, bucket, bucket]):
        uids = [uid(row) for row in range(50 * number, 50 * number + 50)]
        arrow.write_parquet(
            f"{root}/pool/{number}.parquet", pl.DataFrame({"uid": uids, "text": uids})
        )
        images = rng.normal(size=(50, 16)).astype(np.float32)
        with storage.atomic_writer(f"{root}/pool/{number}.npz") as file:
            np.savez(file, l14_img=images, l14_txt=images + rng.random((50, 16), np.float32))
    assert_same(*disturbed("score", f"{web.url}/pool", f"{bucket}/pool", "--engine", "inline"))


@pytest.mark.slow
def test_embed(disturbed, pool, bucket):
    assert_same(*disturbed("embed", *pool, *BUILTIN_FLAGS, cached=f"{bucket}/cache"))


@pytest.mark.slow
def test_eval(disturbed, web, tmp_path):
    write_benchmark(tmp_path / "classes", "classification")
    write_benchmark(tmp_path / "captions", "retrieval")
    sets = ["--dataset", "wds/classes", "--dataset", "wds/captions"]
    root = ["--dataset-root", f"{web.url}/{{dataset}}"]
    calm, other = disturbed("eval", MODEL, *sets, *root, cached=tmp_path / "other cache")
    assert storage.read_bytes(other) == storage.read_bytes(calm)
    assert len(json.loads(storage.read_bytes(other))) == 2
