"""Shards on S3, with img2dataset's Parquet files beside them."""

import io
import json
import random

import polars as pl
import pytest

from equipoise.core.files import storage
from support import pools
from support.pools import column, curate_in, digests, tar_bytes, write

pytestmark = pytest.mark.usefixtures("no_charts")
SHARDS, SAMPLES = 4, 150
RESULTS_WITHOUT_PATHS = ("work/", "run.json", "report.html", "report/samples")


def download(folders, edit=lambda rows: rows):
    """`edit` changes a tar's samples after its table was written. Returns the bytes of the pool."""
    size = 0
    for shard in range(SHARDS):
        rows = [
            {"key": f"{n:09d}", "caption": pools.caption(n), "uid": pools.uid(n), "width": n % 400}
            | {"status": "success" if n % 11 else "failed_to_download"}
            for n in range(shard * SAMPLES, (shard + 1) * SAMPLES)
        ]
        pl.DataFrame(rows).write_parquet(table := io.BytesIO())
        kept = [row for row in rows if row["status"] == "success"]
        tar = tar_bytes(
            (f"{row['key']}.{extension}", content)
            for row in (edit(kept) if shard == 2 else kept)
            for extension, content in (
                ("jpg", b"\xff\xd8\xff" + random.Random(row["key"]).randbytes(9000) + b"\xff\xd9"),
                ("json", json.dumps(row)),
                ("txt", row["caption"]),
            )
        )
        for folder in folders:
            write(f"{folder}/pool/{shard:05d}.parquet", table.getvalue())
            write(f"{folder}/pool/{shard:05d}.tar", tar)
        size += len(tar) + table.tell()
    return size


def assert_same(run, local):
    assert digests(run.path, RESULTS_WITHOUT_PATHS) == digests(local.path, RESULTS_WITHOUT_PATHS)
    assert run.samples().drop("source").collect().equals(local.samples().drop("source").collect())


@pytest.mark.parametrize("options", [{}, {"where": "width > 30"}, {"weight": "1 + json.width"}])
@pytest.mark.slow
def test_the_pool_is_fetched_once_and_gives_the_bytes_of_a_local_job(
    bucket, proxy, tmp_path, options
):
    size, sent = download([bucket, tmp_path]), []

    def count(request, onward):
        answer = onward(request)
        sent.append(len(answer.body) * (request.method == "GET" and "/pool/" in request.path))
        return answer

    proxy.habits.append(count)
    options = {**options, "size": 250, "max_repeats": 1}
    run = curate_in(tmp_path / "remote", f"{bucket}/pool", **options)
    assert size <= sum(sent) <= 1.1 * size
    assert_same(run, curate_in(tmp_path, tmp_path / "pool", **options))


@pytest.mark.parametrize(
    "edit",
    [
        lambda rows: rows[:5] + rows[6:],
        lambda rows: [*rows[:-1], rows[-1] | {"caption": "an okapi"}],
        lambda rows: [*rows[:-1], rows[-1] | {"uid": "f" * 32}],
    ],
)
@pytest.mark.slow
def test_a_tar_that_differs_from_its_table_wins_even_if_none_of_it_is_written(
    bucket, tmp_path, edit, caplog, monkeypatch
):
    monkeypatch.setattr("equipoise.pipeline.stages.read.plan.GRAIN", 0)
    download([bucket, tmp_path], edit)
    options = {"size": 1, "where": "width < 100"}
    run = curate_in(tmp_path / "remote", f"{bucket}/pool", **options)
    assert "00002.tar differs from the Parquet file beside it" in caplog.text
    assert_same(run, curate_in(tmp_path, tmp_path / "pool", **options))
    finished = storage.stat(f"{run.path}/run.json")
    curate_in(tmp_path / "remote", f"{bucket}/pool", **options)
    assert storage.stat(f"{run.path}/run.json") == finished


def test_a_table_that_is_broken_or_of_another_kind_is_passed_over(bucket, tmp_path):
    download([bucket])
    write(f"{bucket}/pool/00000.parquet", b"PAR1 cut")
    pl.DataFrame({"key": [1], "caption": [2], "status": [3]}).write_parquet(table := io.BytesIO())
    write(f"{bucket}/pool/00001.parquet", table.getvalue())
    run = curate_in(tmp_path, f"{bucket}/pool", size=50)
    assert column(run, "key") == [f"{n:09d}" for n in range(SHARDS * SAMPLES) if n % 11]
