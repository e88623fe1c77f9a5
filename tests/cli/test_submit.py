"""One real job server with token authentication, and a real S3 server, both on loopback."""

import io
import ipaddress
import os
import shutil
import subprocess
from pathlib import Path
from unittest.mock import patch

import polars as pl
import pytest

from equipoise.cli.arguments import parse, spell
from equipoise.core.execution.ray_internals import forget_token
from equipoise.core.files import storage
from equipoise.core.jobs.server import JobServer
from support.commands import run_apart
from support.job_cluster import BIN, job_cluster
from support.s3 import free_port
from support.vectors import topics, write_vectors

ROOT = Path(__file__).parents[2]
CAPTIONS = ["a dog", "a dog and a cat", "it's a cat", "the sea", "one more dog"]
SIMULATE = ["simulate", "--seeds", 2, "--dependence", 0, "--misspecification", 0]
# The nodes get these only from a job that passes them.
KEYS = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]


@pytest.fixture(scope="module")
def cluster(s3_server):
    with job_cluster(unknown_to_nodes=KEYS) as started:
        yield started


@pytest.fixture
def client(cluster, cli, tmp_path, monkeypatch):
    """Runs `submit` or `job` against the cluster, from a folder with a pool and keywords."""
    monkeypatch.chdir(tmp_path)
    pl.DataFrame({"caption": CAPTIONS}).write_parquet("my pool.parquet")
    Path("words.txt").write_text("dog\ncat\n")

    def run(command, *arguments):
        forget_token()
        return cli(command, "--address", cluster.url, *arguments)

    with patch.dict(os.environ, cluster.environment):
        yield run
    forget_token()


def keyword_counts(run):
    report = pl.read_parquet(io.BytesIO(storage.read_bytes(f"{run}/report/keywords.parquet")))
    return dict(report.select("keyword", "count").rows())


@pytest.mark.slow
def test_a_job_curates_from_s3_to_s3_with_local_keywords_and_options(client, bucket):
    storage.write_bytes(f"{bucket}/pool.parquet", Path("my pool.parquet").read_bytes())
    where = "caption <> 'it''s a cat' AND caption <> '$(echo a dog)'"
    Path("options.toml").write_text(f'keywords = "words.txt"\nwhere = "{where}"\n')

    done = client(
        "submit", "--env", KEYS[0], "--env", f"{KEYS[1]}=testing", "--",
        "curate", f"{bucket}/pool.parquet", "--config", "options.toml",
        "--out", f"{bucket}/run", "--engine", "ray", "--json",
    )  # fmt: skip

    assert done.status == 0, done.err
    assert done.out.endswith(": succeeded\n")
    assert '"selected"' in done.err
    assert "WebSocket" not in done.err
    assert keyword_counts(f"{bucket}/run") == {"dog": 3, "cat": 1}
    assert storage.read_json(f"{bucket}/run/run.json")["options"]["where"] == where


@pytest.mark.slow
def test_a_local_pool_travels_and_a_second_job_sees_the_same_input(client, tmp_path):
    command = ["curate", "my pool.parquet", "--keywords", "words.txt", "--out", tmp_path / "run"]
    for engine in ("ray", "inline"):
        done = client("submit", "--", *command, "--engine", engine)
        assert done.status == 0, done.err
    assert keyword_counts(tmp_path / "run") == {"dog": 3, "cat": 2}
    assert [path.name for path in tmp_path.glob("run.inputs/*/*")] == ["my pool.parquet"]


@pytest.mark.slow
def test_a_second_job_compiles_nothing(client, tmp_path):
    command = ["curate", "my pool.parquet", "--keywords", "words.txt", "--engine", "inline"]
    first, second = (client("submit", "--", *command, "--out", tmp_path / each) for each in "ab")
    assert (first.status, second.status) == (0, 0)
    assert "compiling" not in second.err


@pytest.mark.slow
def test_a_job_scores_a_pool_that_travels_with_its_vectors(client, tmp_path):
    write_vectors("vectors", *topics(100))
    done = client("submit", "--", "score", "vectors", "--out", tmp_path / "scores")
    assert done.status == 0, done.err
    assert pl.read_parquet(tmp_path / "scores/*.parquet")["alignment"].count() == 100


@pytest.mark.skipif(shutil.which("nvidia-smi") is not None, reason="the GPU here may be real")
@pytest.mark.slow
def test_a_scorers_file_travels_with_its_job(client, tmp_path):
    Path("mine.py").write_text("def size(b): return {'size': [len(c) for c in b.captions]}")
    command = ["score", "my pool.parquet", "--scorer", "mine.py:size", "--out", tmp_path / "s"]
    done = client("submit", "--", *command)
    assert done.status == 0, done.err
    assert pl.read_parquet("s/*.parquet")["size"].to_list() == list(map(len, CAPTIONS))


@pytest.mark.slow
def test_a_job_trains_and_passes_over_a_gpu_that_is_not_cuda(client, tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/features-v1", "features")
    out = tmp_path / "model"
    done = client("submit", "--", "train", "features", "--out", out, "--steps", 20)
    assert done.status == 0, done.err
    assert "torch cannot use as CUDA" in done.err
    losses = pl.read_parquet(out / "metrics.parquet")["loss"]
    assert (len(losses), losses[-1] < losses[0]) == (20, True)
    assert storage.read_json(f"{out}/model.json")["checkpoints"][-1] == 20


@pytest.mark.slow
def test_plain_ray_job_submit_works(client, cluster, tmp_path):
    command = ["equipoise", "curate", tmp_path / "my pool.parquet", "--engine", "ray"]
    command += ["--keywords", tmp_path / "words.txt", "--out", tmp_path / "run"]
    subprocess.run(
        [BIN / "ray", "job", "submit", "--address", cluster.url, "--", *command], check=True
    )
    assert keyword_counts(tmp_path / "run") == {"dog": 3, "cat": 2}


@pytest.mark.slow
def test_address_auto_joins_the_cluster_and_finds_nodes_without_access(client, bucket):
    command = ["curate", "my pool.parquet", "--keywords", "words.txt", "--address", "auto"]
    done = run_apart(*command, "--out", "run")
    assert done.status == 0, done.err
    assert keyword_counts(os.path.abspath("run")) == {"dog": 3, "cat": 2}

    refused = run_apart(*command, "--out", f"{bucket}/run")
    assert refused.status == 2
    assert "Node 127.0.0.1" in refused.err
    assert "no credentials" in refused.err


@pytest.mark.slow
def test_credentials_are_not_sent_unasked_and_the_jobs_status_comes_back(client, bucket):
    done = client("submit", "--", *SIMULATE, "--out", f"{bucket}/simulation")
    assert done.status == 2
    assert "no credentials found" in done.err
    assert done.out.endswith("failed with exit status 2\n")


@pytest.mark.slow
def test_the_clients_copy_wins_over_the_nodes_on_driver_and_workers(client, tmp_path):
    installed = tmp_path / "site-packages" / "equipoise"
    for package in ("cli", "core", "eval", "pipeline", "training"):
        shutil.copytree(ROOT / package, installed / package)
    (installed / "eval/simulation/job.py").write_text(
        "import sys, ray\n"
        "def status():\n"
        "    return 7\n"
        "def simulate(config):\n"
        "    ray.init()\n"
        "    task = ray.remote(lambda: __import__(__name__, fromlist='status').status())\n"
        "    sys.exit(ray.get(task.remote()))\n"
    )
    environment = {**os.environ, "PYTHONPATH": str(installed.parent)}
    done = run_apart(
        "submit", "--address", "auto", "--", *SIMULATE, "--out", tmp_path, env=environment
    )
    assert done.status == 7, done.err


def test_a_job_left_running_can_be_watched_and_stopped(client, tmp_path):
    endless = [*SIMULATE, "--seeds", 100_000, "--k", 1_000, "--out", tmp_path]
    job = client("submit", "--no-wait", "--", *endless).out.strip()
    assert client("job", "status", job, "--json").json["state"] in ("pending", "running")
    while "Running entrypoint" not in client("job", "logs", job).out:
        assert client("job", "status", job, "--json").json["exit_status"] is None
    assert client("job", "stop", job).out == f"{job}: stopped\n"
    followed = client("job", "logs", job, "--follow")
    assert followed.status == 1
    assert "--seeds=100000" in followed.err


@pytest.mark.slow
def test_a_broken_log_stream_resumes_without_gap_or_repeat(client, cluster, tmp_path):
    forget_token()
    server = JobServer(cluster.url)
    command = f"seq 1 25; until test -e {tmp_path}/back; do sleep 0.1; done; seq 26 50"
    job = server._client.submit_job(entrypoint=command)
    tail, connections, shown = server._client.tail_job_logs, [], []

    async def breaking_once(job_id):
        connections.append(job_id)
        async for text in tail(job_id):
            yield text
            if len(connections) > 1:
                (tmp_path / "back").touch()
            if len(connections) == 1 and "\n12\n" in "".join(shown):
                raise RuntimeError("WebSocket connection closed unexpectedly")

    with patch.object(server._client, "tail_job_logs", breaking_once):
        assert server.follow(job, shown.append).exit_status == 0
    assert [int(line) for line in "".join(shown).splitlines() if line.isdigit()] == [*range(1, 51)]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"RAY_AUTH_TOKEN": "0" * 64}, "refused the token"),
        ({"RAY_AUTH_TOKEN": ""}, "No token was accepted"),
        ({"RAY_AUTH_MODE": "disabled"}, "No token was accepted"),
        # With a good token the question is answered, and --address wins over the variable.
        ({"RAY_ADDRESS": "http://127.0.0.1:1"}, "has no job 'absent'"),
    ],
)
def test_tokens_and_unknown_jobs_are_explained(client, variables, message, tmp_path):
    with patch.dict(os.environ, variables, HOME=str(tmp_path)):
        done = client("job", "status", "absent")
    assert done.status == 2
    assert message in done.err


def test_the_cluster_listens_on_loopback_only(cluster):
    hosts = [ipaddress.ip_address(host) for host in cluster.listening_hosts()]
    assert hosts
    assert all((getattr(host, "ipv4_mapped", None) or host).is_loopback for host in hosts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--", "ls"], "'ls' cannot be submitted"),
        (["--", "simulate", "--out", "/x", "--sedes", 1], "No such option"),
        (["--", "simulate", "--out", "/x", "--seeds", 0], "--seeds must be at least 2"),
        (["--", "simulate", "--out", "here"], "would vanish"),
        (["--env", "NOT_SET_ANYWHERE", "--", "simulate", "--out", "/x"], "not set here"),
        (["--address", "127.0.0.1:1", "--", "simulate", "--out", "/x"], "must be `auto` or a URL"),
        (["--", "simulate", "--out", "/x"], "No Ray job server answers"),
    ],
)
def test_mistakes_are_caught_before_a_job_starts(cli, arguments, message):
    with patch.dict(os.environ, RAY_AUTH_MODE="disabled"):
        forget_token()
        done = cli("submit", "--address", f"http://127.0.0.1:{free_port()}", *arguments)
    forget_token()
    assert done.status == 2
    assert message in done.err


@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "--out=-a b;'$c'", "--dependence", "0.1,1e-9", "--overwrite"],
        ["curate", "--keywords=k", "--out=o", "--no-shards", "--no-header", "--", "-pool", "b"],
    ],
)
def test_options_survive_being_spelled_out_again(arguments):
    name, options = parse(arguments)
    assert parse([name, *spell(type(options), options.as_json())]) == (name, options)
