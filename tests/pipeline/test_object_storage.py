import errno
import json
import os
import subprocess
import sys
from unittest.mock import Mock

import fsspec
import pytest

from equipoise.core.files import remote, storage
from equipoise.core.output import lock
from equipoise.pipeline import InputError, JobError
from support import pools
from support.pools import column, curate_in, digests, write

OPTIONS = {"threshold": 10, "size": 500, "shard_size": 200, "dedup": "pair"}
RESULTS_WITHOUT_PATHS = ("work/", "run.json", "report.html", "report/samples")


@pytest.mark.slow
def test_a_run_on_s3_has_the_bytes_of_a_local_one_from_a_few_large_reads(
    s3_server, bucket, tmp_path, cli
):
    local = curate_in(tmp_path, *pools.write_pool(tmp_path, shards=18, samples=30), **OPTIONS)
    pool, keywords = pools.write_pool(bucket, shards=18, samples=30)
    run = curate_in(bucket, f"{pool}/{{00000..00017}}.tar", keywords, **OPTIONS)
    assert digests(run.path, RESULTS_WITHOUT_PATHS) == digests(local.path, RESULTS_WITHOUT_PATHS)
    assert column(run, "weight") == column(local, "weight")
    name = bucket.removeprefix("s3:/")
    reads = [
        path for method, path in s3_server.requests() if method == "GET" and path.startswith(name)
    ]
    assert max(reads.count(f"{name}/pool/{shard:05d}.tar") for shard in range(18)) <= 6
    assert sum(path.endswith(".parcels") for path in reads) <= 3 * 2 * 3
    assert cli("inspect", run.path, "--sample", "000007", "--json").json["sample"][0]["row"] == 7
    assert (
        cli("sweep", run.path, "--threshold", "10", "--method", "balance", "--json").json[0]["size"]
        == run.counts["matched"]
    )


@pytest.mark.parametrize("name", ["t.parquet", "t.csv", "t.jsonl"])
@pytest.mark.slow
def test_tables_and_their_images_are_read_from_s3(bucket, tmp_path, name):
    import polars as pl

    table = pl.DataFrame({"caption": ["a dog", "a cat"], "path": ["a.jpg", "gone.jpg"]})
    {"t.parquet": table.write_parquet, "t.csv": table.write_csv, "t.jsonl": table.write_ndjson}[
        name
    ](tmp_path / name)
    write(f"{bucket}/in/{name}", (tmp_path / name).read_bytes())
    write(f"{bucket}/in/a.jpg", pools.jpeg(1))
    run = curate_in(tmp_path, f"{bucket}/in/t.*")
    assert [sample["jpg"] for sample in pools.written(run)] == [pools.jpeg(1)]


def test_any_other_fsspec_url_works(tmp_path):
    root = f"memory://{tmp_path.name}"
    run = curate_in(root, *pools.write_pool(root, shards=2), size=9)
    assert len(pools.written(run)) == 9
    assert not [name for name in fsspec.filesystem("memory").find(root) if "partial" in name]


def test_a_large_file_is_uploaded_in_parts(s3_server, bucket, monkeypatch):
    monkeypatch.setattr(remote, "TRANSFER_BYTES", 5 << 20)
    write(f"{bucket}/large", content := os.urandom(11 << 20))
    assert sum("partNumber" in path and bucket[5:] in path for _, path in s3_server.requests()) == 3
    assert storage.read_bytes(f"{bucket}/large") == content


def test_a_write_that_fails_leaves_no_object(bucket):
    def fail_midway():
        with storage.atomic_writer(f"{bucket}/x") as file:
            file.write(b"half")
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail_midway()
    assert storage.walk(bucket) == []


def test_passing_errors_are_retried_with_back_off_and_lasting_ones_are_named(bucket, monkeypatch):
    url, waits, store = write(f"{bucket}/x", b"content"), [], remote.filesystem(bucket)
    failures, cat_file = [ConnectionResetError("reset"), OSError(16, "SlowDown")], store.cat_file

    def flaky(*arguments, **options):
        if failures:
            raise failures.pop()
        return cat_file(*arguments, **options)

    monkeypatch.setattr(store, "cat_file", flaky)
    monkeypatch.setattr("tenacity.nap.time.sleep", waits.append)
    assert (storage.read_bytes(url), len(waits)) == (b"content", 2)
    failures += [TimeoutError("slow")] * remote.ATTEMPTS
    with pytest.raises(JobError, match=f"{url}: still failing"):
        storage.read_bytes(url)


def test_a_missing_bucket_is_bad_input(s3_server, tmp_path):
    with pytest.raises(InputError, match="no such file or folder"):
        curate_in(tmp_path, "s3://no-such-bucket/pool")
    with pytest.raises(InputError, match="cannot be an output folder"):
        curate_in(tmp_path, *pools.write_pool(tmp_path, shards=1), out="s3://no-such-bucket/run")


class TestLease:
    @pytest.fixture(autouse=True)
    def quick(self, monkeypatch):
        monkeypatch.setattr(lock, "RENEW_SECONDS", 0.1)

    def test_a_living_holder_is_respected_and_then_lets_go(self, bucket):
        with (
            lock.exclusive(bucket),
            pytest.raises(InputError, match="another job"),
            lock.exclusive(bucket),
        ):
            pass
        assert storage.walk(bucket) == []

    def test_a_file_system_without_locks_uses_one_too(self, tmp_path, monkeypatch):
        monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(errno.ENOSYS, "no locks")))
        self.test_a_living_holder_is_respected_and_then_lets_go(str(tmp_path))

    @pytest.mark.parametrize("where", ["here", "elsewhere"])
    def test_a_dead_holder_is_replaced(self, bucket, monkeypatch, where):
        (dead := subprocess.Popen([sys.executable, "-c", ""])).wait()
        machine = lock._machine() if where == "here" else "another machine"
        monkeypatch.setattr(lock, "EXPIRY_SECONDS", 1000 if where == "here" else 0.3)
        write(f"{bucket}/.lock", json.dumps({"job": "old", "machine": machine, "pid": dead.pid}))
        with lock.exclusive(bucket):
            assert storage.read_json(f"{bucket}/.lock")["pid"] == os.getpid()
