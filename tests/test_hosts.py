"""Jobs on three hosts with separate disks and a real S3 server, while hosts fall silent.

Each result is compared with that of an undisturbed run, and the first with one without Ray.
"""

import json

import numpy as np
import polars as pl
import pytest

from support.host_cluster import BUCKET, cluster_of_hosts, foreign_lines
from support.hosts import HEAD, WORKERS, address, installed
from support.pairs import BUILTIN_FLAGS, COLOURS, discs, write_benchmark, write_shard
from support.pools import digests, write

pytestmark = pytest.mark.slow

SECONDS_TO_GO_ON = 30
# These hold times, or the place of the input or the output.
RECORDS = ("work/", "cache/", "run.json", "report.html", "job.json", "_job.json", "_scores.json")
CURATE = ["--threshold", 20, "--dedup", "image", "--shard-size", 25, "--json"]
TRAIN = ["--batch-size", 32, "--steps", 60, "--checkpoints", 3, "--json"]
# The new workers then take as long to start as the first ones did.
RESTART = "warning: A worker was lost"
SECOND_CHECKPOINT = r"PUT /bucket/\S+/checkpoints/00000040"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for shard in range(4):
        write_shard(folder / f"pool/{shard}.tar", discs(range(50 * shard, 50 * shard + 60)))
    write_benchmark(folder / "classes", "classification")
    write(folder / "keywords.txt", "\n".join(COLOURS))
    return folder


@pytest.fixture
def here(cli):
    """Runs a command in this process, from and to this machine's disk."""
    return lambda *command: cli(*command).json


def curate(cluster, data, out, *options):
    keywords = ["--keywords", data / "keywords.txt"]
    return cluster.submit(
        "curate", f"{BUCKET}/pool", *keywords, *CURATE, *options, "--out", f"{BUCKET}/{out}"
    )


def train(cluster, source, out, *options):
    return cluster.submit(
        "train", source, *TRAIN, *options, "--workers", 2, "--out", f"{BUCKET}/{out}"
    )


def resuming(out):
    """The request with which each training worker begins, to look for a saved state."""
    return f"HEAD /bucket/{out}/work/resume"


def shards(run):
    return digests(run / "shards")


def losses(model):
    return pl.read_parquet(model / "metrics.parquet")["loss"].to_numpy()


class TestInstalledRay:
    @pytest.fixture(scope="class")
    @staticmethod
    def cluster(data):
        with cluster_of_hosts() as started:
            started.upload(data / "pool", "pool")
            yield started

    @pytest.fixture(scope="class")
    @staticmethod
    def calm(cluster, data):
        """The logs of all four jobs, with no host cut off."""
        scores, run, model = (f"{BUCKET}/{name}" for name in ("scores", "run", "model"))
        score = ["score", f"{BUCKET}/pool", *BUILTIN_FLAGS, "--out", scores, "--json"]
        classes = cluster.upload(data / "classes", "classes")
        return [
            cluster.submit(*score),
            curate(cluster, data, "run", "--scores", scores, "--weight", "exp(alignment)"),
            train(cluster, run, "model", *BUILTIN_FLAGS),
            cluster.submit("eval", model, "--dataset", classes, "--out", f"{model}.json", "--json"),
        ]

    def test_four_jobs_give_what_one_core_gives(self, cluster, calm, data, here, tmp_path):
        inline = ["--engine", "inline", "--json", "--out"]
        scores, run, model = (tmp_path / name for name in ("scores", "run", "model"))
        here("score", data / "pool", *BUILTIN_FLAGS, *inline, scores)
        options = ["--keywords", data / "keywords.txt", "--weight", "exp(alignment)", *CURATE]
        here("curate", data / "pool", "--scores", scores, *options, *inline, run)
        here("train", run, *BUILTIN_FLAGS, *TRAIN, *inline, model)
        on_hosts = {name: cluster.download(name) for name in ("scores", "run", "model")}
        here(
            "eval",
            on_hosts["model"],
            "--dataset",
            data / "classes",
            "--json",
            "--out",
            f"{model}.json",
        )

        columns = ["cosine", "alignment", "density", "nearest"]
        own, theirs = (pl.read_parquet(each / "*.parquet") for each in (scores, on_hosts["scores"]))
        assert theirs.select(columns).equals(own.select(columns))
        assert shards(on_hosts["run"]) == shards(run) != {}
        # Two workers add up a gradient in another order than one.
        np.testing.assert_allclose(losses(on_hosts["model"]), losses(model), rtol=1e-3)
        own, theirs = tmp_path / "model.json", cluster.download("model.json")
        assert (
            json.loads(theirs.read_text())[0]["metrics"]
            == json.loads(own.read_text())[0]["metrics"]
        )

        assert {each.host for each in cluster.requests(resuming("model"))} == set(WORKERS)

    def test_their_logs_hold_our_lines_alone(self, calm):
        assert [foreign_lines(log) for log in calm] == [[]] * 4

    @pytest.mark.parametrize(
        ("out", "cut_at", "choose", "goes_on_with"),
        [
            ("check", r"PUT /bucket/check/\.reach", lambda: 3, "GET /bucket/pool/"),
            ("scan", "GET /bucket/pool/", None, None),
            ("write", r"PUT /bucket/write/shards/", None, None),
        ],
    )
    @pytest.mark.usefixtures("calm")
    def test_curate_outlasts_a_cut_link(self, cluster, data, out, cut_at, choose, goes_on_with):
        scores = ["--scores", f"{BUCKET}/scores", "--weight", "exp(alignment)"]
        with cluster.cutting(cut_at, choose) as cut:
            log = curate(cluster, data, out, *scores)
        assert digests(cluster.download(out), RECORDS) == digests(cluster.download("run"), RECORDS)
        assert cluster.seconds_after_verdict(cut, goes_on_with) < SECONDS_TO_GO_ON
        assert log.count(f"warning: Node {address(cut.host)} was lost") == 1
        waiting = f"to the data: waiting for node {address(3)}\n" if choose else f"\n{out}: "
        assert waiting in log
        assert foreign_lines(log) == []

    @pytest.mark.usefixtures("calm")
    def test_train_outlasts_a_cut_link(self, cluster):
        # A third node joins, so that the same number of workers can give the same bits.
        cluster.join(HEAD)

        def one_that_trains():
            return max(each.host for each in cluster.requests(resuming("cut")))

        with cluster.cutting(SECOND_CHECKPOINT, one_that_trains) as cut:
            log = train(cluster, f"{BUCKET}/model/features", "cut")
        files = ["model.safetensors", "metrics.parquet", "marginals.parquet"]
        disturbed, calm = (digests(cluster.download(name)) for name in ("cut", "model"))
        assert [disturbed[name] for name in files] == [calm[name] for name in files]
        assert "goes on from its last saved step, on 2 worker(s)" in log
        assert cluster.seconds_after_verdict(cut, RESTART) < SECONDS_TO_GO_ON
        assert foreign_lines(log) == []


class TestOldestRay:
    @pytest.fixture(scope="class")
    @staticmethod
    def cluster(data):
        with cluster_of_hosts(PYTHONPATH=str(installed("oldest-ray"))) as started:
            started.upload(data / "pool", "pool")
            yield started

    def test_curate_and_train_outlast_cut_links(self, cluster, data, here, tmp_path):
        run, model = tmp_path / "run", tmp_path / "model"
        inline = ["--engine", "inline", "--out"]
        here("curate", data / "pool", "--keywords", data / "keywords.txt", *CURATE, *inline, run)
        here("train", run, *BUILTIN_FLAGS, *TRAIN, *inline, model)

        with cluster.cutting("PUT /bucket/run/shards/") as cut:
            log = curate(cluster, data, "run")
        assert shards(cluster.download("run")) == shards(run) != {}
        assert cluster.seconds_after_verdict(cut) < SECONDS_TO_GO_ON
        assert foreign_lines(log) == []

        features = cluster.upload(model / "features", "features")
        # This time no node takes the place of the lost one.
        with cluster.cutting(SECOND_CHECKPOINT) as cut:
            log = train(cluster, features, "model")
        np.testing.assert_allclose(losses(cluster.download("model")), losses(model), rtol=1e-3)
        assert cluster.seconds_after_verdict(cut, RESTART) < SECONDS_TO_GO_ON
        assert "goes on from its last saved step, on 1 worker(s)" in log
        assert foreign_lines(log) == []
