"""`embed` and `train` in this process, and on a real Ray, which the tests share."""

import io
import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import polars as pl
import psutil
import pytest
import torch
from PIL import Image

from equipoise.core.execution.session import ray_session
from equipoise.core.execution.workers import Workers
from equipoise.core.files import storage
from equipoise.core.files.arrow import read_parquet
from equipoise.pipeline import InputError, JobError
from equipoise.training import EmbedConfig, TrainConfig, embed, load_model, open_features, train
from equipoise.training.embedding.encoding import encode_images, encode_texts
from equipoise.training.encoders.loading import load_encoder, reload_encoder
from equipoise.training.fitting import workers
from equipoise.training.fitting.assignment import Assignment
from equipoise.training.fitting.batches import Selection, TrainingPairs
from equipoise.training.fitting.loop import Loop
from equipoise.training.fitting.workers import fit
from equipoise.training.recipe import tuned
from equipoise.training.tensors import read_tensors
from support.commands import argv
from support.pairs import (
    BUILTIN,
    BUILTIN_FLAGS,
    caption,
    discs,
    picture,
    write_features,
    write_shard,
)
from support.pools import column, curate_plainly
from support.vectors import topics, write_vectors


@pytest.fixture(scope="module")
def cluster(s3_server):
    """A head with no CPU, and two nodes with one each."""
    from ray.cluster_utils import Cluster

    small = {"object_store_memory": 200 << 20}
    head = {"num_cpus": 0, "include_dashboard": False, **small}
    nodes = Cluster(initialize_head=True, head_node_args=head)
    try:
        for _ in range(2):
            nodes.add_node(num_cpus=1, **small)
        with ray_session(nodes.address):
            yield
    finally:
        nodes.shutdown()


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def descendants(title):
    found = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            found += [process] if title in " ".join(process.cmdline()) else []
    return found


def alone(features, config):
    """The losses and heads of one undisturbed worker."""
    loop = Loop(TrainingPairs(Selection(features, config.holdout)), config.recipe())
    return [step.loss for step in loop.run()], loop.heads.state_dict(prefix="heads.")


def assert_same_training(out, losses, heads):
    metrics = read_parquet(f"{out}/metrics.parquet")
    assert metrics["step"].to_list() == list(range(1, len(losses) + 1))
    np.testing.assert_allclose(metrics["loss"], losses, rtol=1e-3)
    saved = read_tensors(f"{out}/model.safetensors")
    torch.testing.assert_close({name: saved[name] for name in heads}, heads, rtol=1e-3, atol=2e-4)


@pytest.mark.parametrize("engine", ["auto", "ray"])
@pytest.mark.slow
def test_a_killed_command_resumes_but_never_with_other_options(tmp_path, cli, engine):
    features = write_features(tmp_path / "features", [150, 50])
    out = tmp_path / "model"
    command = ["train", features.url, "--out", out, "--batch-size", 16, "--steps", 900]
    command += ["--engine", engine]
    job = subprocess.Popen(argv(*command), stderr=subprocess.DEVNULL, start_new_session=True)
    try:
        wait_for(lambda: job.poll() is not None or (out / "work/resume.safetensors").exists())
    finally:
        family = psutil.Process(job.pid).children(recursive=True)
        job.kill()
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        job.wait()
    first = out / "checkpoints/00000180.safetensors"
    written = first.stat().st_mtime_ns
    assert not (out / "model.json").exists()

    other_data = write_features(tmp_path / "other", [200])
    assert "other seed" in cli(*command, "--seed", 1).err
    assert "other features" in cli("train", other_data.url, *command[2:]).err
    assert cli(*command, "--json").json["recipe"]["steps"] == 900
    assert first.stat().st_mtime_ns == written
    assert not (out / "work").exists()
    config = TrainConfig(source=features.url, out=out, batch_size=16, steps=900)
    assert_same_training(out, *alone(features, config))


class TestEmbedding:
    def test_too_many_bad_images_stop_the_job_and_it_resumes(self, tmp_path):
        shard = write_shard(tmp_path / "0.tar", discs(range(5)) | {"bad": {"jpg": "?", "txt": "a"}})
        config = EmbedConfig(shards=shard, out=tmp_path / "out", workers=1, **BUILTIN)
        with pytest.raises(InputError, match=r"1 of 6 pairs.*'bad'.*not an image.*--max-skipped"):
            embed(config)
        counts = embed(replace(config, max_skipped=0.2)).counts
        assert (counts["pairs"], counts["images_encoded"]) == (5, 0)

    def test_a_cut_shard_or_a_missing_caption_field_is_refused(self, tmp_path):
        shard = write_shard(tmp_path / "0.tar", discs(range(5)))
        with pytest.raises(InputError, match=r"5 of 5 pairs.*no caption"):
            embed(EmbedConfig(shards=shard, out=tmp_path / "a", caption="json.absent", **BUILTIN))
        os.truncate(shard, 6000)
        with pytest.raises(InputError, match=r"0\.tar.*Repair it"):
            embed(EmbedConfig(shards=shard, out=tmp_path / "b", **BUILTIN))

    def test_a_table_of_image_paths_embeds_as_its_shard_does(self, tmp_path):
        for number in range(5):
            (tmp_path / f"{number}.png").write_bytes(picture(number))
        rows = "".join(f"{number}.png;{caption(number)}\n" for number in range(5))
        (tmp_path / "pairs.csv").write_text(f"file;words\n{rows}")
        options = {**BUILTIN, "cache": tmp_path / "cache", "workers": 1}
        shard = write_shard(tmp_path / "0.tar", discs(range(5)))
        table = EmbedConfig(
            shards=tmp_path / "pairs.csv", caption="words", out=tmp_path / "a", **options
        )
        assert (
            embed(table).digest
            == embed(EmbedConfig(shards=shard, out=tmp_path / "b", **options)).digest
        )

    def test_a_run_without_images_gives_its_copies_of_the_pools_vectors(self, tmp_path, caplog):
        table, images, texts = topics(300, (128, 256))
        images = images / np.linalg.norm(images.astype(np.float32), axis=1, keepdims=True)
        pool = write_vectors(tmp_path / "pool", table, images, texts)
        run = curate_plainly(tmp_path, pool, weight="topic", size=200)
        rows = np.repeat(np.arange(300), column(run, "copies"))
        assert len(set(rows)) < len(rows)

        features = embed(EmbedConfig(shards=run.path, out=tmp_path / "features", **BUILTIN))
        np.testing.assert_array_equal(
            np.hstack(features.vectors(0)), np.hstack([images, texts])[rows]
        )
        assert features.pairs(0)["key"].to_list() == table["uid"][rows].to_list()
        assert "does not give the pool's text vectors" in caplog.text
        # The pool's image vectors have length 1, so `eval` must give the heads such vectors too.
        encoder = reload_encoder(features.image_encoder, "image")
        assert np.linalg.norm(encode_images(encoder, [picture(0)], "cpu").vectors) == pytest.approx(
            1
        )
        assert features.text_encoder.spec == "builtin:words"

        narrow = write_vectors(tmp_path / "narrow", *topics(50, (128, 16)))
        with pytest.raises(
            InputError, match="text vectors are 16 wide, and builtin:words gives 256"
        ):
            train(TrainConfig(source=narrow, out=tmp_path / "model", **BUILTIN))
        (pool / "001.parquet").touch()
        with pytest.raises(InputError, match="has changed since"):
            embed(EmbedConfig(shards=run.path, out=tmp_path / "other", **BUILTIN))


@pytest.mark.slow
@pytest.mark.usefixtures("cluster")
class TestEmbeddingOnACluster(TestEmbedding):
    """The same cases, which `auto` runs on Ray once a cluster is connected."""


@pytest.mark.usefixtures("cluster")
class TestOnACluster:
    @pytest.mark.slow
    def test_embedding_encodes_each_distinct_item_once_even_if_an_actor_dies(self, tmp_path, cli):
        samples = {
            f"s{n}": {"png": picture(n % 20), "json": {"texts": [caption(n), "a disc"]}}
            for n in range(30)
        }
        samples["cut"] = {"png": picture(99)[:200], "json": {"texts": "a cut disc"}}
        samples["mute"] = {"png": picture(1), "json": {}}
        write_shard(tmp_path / "pool/0.tar", dict(list(samples.items())[:25]))
        write_shard(tmp_path / "pool/1.tar.gz", dict(list(samples.items())[25:]))
        options = {**BUILTIN, "caption": "json.texts", "cache": tmp_path / "cache"}
        config = EmbedConfig(shards=tmp_path / "pool", out=tmp_path / "first", workers=1, **options)
        with ThreadPoolExecutor() as threads:
            killed = threads.submit(
                lambda: wait_for(lambda: descendants("ray::Embedder"))[0].kill()
            )
            features = embed(config)
            killed.result()

        assert features.counts == {
            "read": 62, "pairs": 60, "skipped": 2, "images_encoded": 20, "texts_encoded": 32
        }  # fmt: skip
        skipped = pl.read_parquet(tmp_path / "first/skipped.parquet")
        assert skipped["key"].to_list() == ["cut", "mute"]
        assert "does not decode" in skipped["reason"][0]
        for part in range(2):
            pairs, (images, texts) = features.pairs(part), features.vectors(part)
            pictures = [samples[key]["png"] for key in pairs["key"]]
            expected = encode_images(load_encoder("builtin:patches", "image"), pictures, "cpu")
            np.testing.assert_allclose(images, expected.vectors, atol=1e-5)
            words = encode_texts(
                load_encoder("builtin:words", "text"), pairs["caption"].to_list(), "cpu"
            )
            np.testing.assert_array_equal(texts, words)
        assert features.pairs(0)["image_id"].n_unique() == 20

        again = write_shard(tmp_path / "again.tar", discs([7, 3, 5]))
        flags = [*BUILTIN_FLAGS, "--cache", tmp_path / "cache", "--out", tmp_path / "first"]
        assert "other shards, caption" in cli("embed", again, *flags).err
        counts = cli("embed", again, *flags, "--overwrite", "--json").json
        assert (counts["pairs"], counts["images_encoded"], counts["texts_encoded"]) == (3, 0, 0)
        assert len(list((tmp_path / "first/parts").iterdir())) == 2

    @pytest.mark.slow
    def test_every_engine_gives_the_same_features_and_model(self, tmp_path, monkeypatch):
        write_shard(tmp_path / "pool/0.tar", discs(range(150)))

        def files(name, **options):
            config = TrainConfig(
                source=tmp_path / "pool", out=tmp_path / name, cache=tmp_path / f"{name}-cache",
                batch_size=128, steps=12, checkpoints=2, **BUILTIN, **options,
            )  # fmt: skip
            train(config)
            kinds = ("*.safetensors", "*.parquet")
            paths = [path for kind in kinds for path in (tmp_path / name).rglob(kind)]
            return {path.relative_to(tmp_path / name): path.read_bytes() for path in paths}

        launches = Mock(wraps=workers.fit)
        monkeypatch.setattr(workers, "fit", launches)
        inline = files("inline", engine="inline")
        with monkeypatch.context() as patch:
            patch.setattr("equipoise.core.execution.start.is_connected", lambda: False)
            threads = files("threads")
        assert not launches.called
        # With a cluster connected, `auto` takes Ray Train even for one worker.
        ray = files("ray", workers=1)
        assert launches.call_count == 1
        assert Path("model.safetensors") in inline
        assert any(path.parts[:2] == ("features", "parts") for path in inline)
        assert inline == threads == ray

    @pytest.mark.slow
    def test_two_workers_train_as_one_does_even_if_one_is_killed(self, tmp_path):
        # Plain SGD, so that a gradient of the wrong size shows; one part and an odd batch.
        features = write_features(tmp_path / "features", [101], captions_per_image=2)
        config = TrainConfig(
            source=features.url, out=tmp_path / "model", preset="paper", learning_rate=0.01,
            scale=5, k=3, batch_size=33, steps=150, checkpoints=10, workers=2,
        )  # fmt: skip

        def kill_a_worker():
            wait_for((tmp_path / "model/work/resume.safetensors").exists)
            workers = descendants("ray::RayTrainWorker")
            listening = [c for w in workers for c in w.net_connections() if c.status == "LISTEN"]
            workers[-1].kill()
            finished = (tmp_path / "model/checkpoints/00000150.safetensors").exists()
            return len(workers), finished, {each.laddr.ip.split(":")[-1] for each in listening}

        with ThreadPoolExecutor() as threads:
            killed = threads.submit(kill_a_worker)
            model = train(config)
        assert killed.result() == (2, False, {"127.0.0.1"})
        assert_same_training(model.url, *alone(features, config))

        metrics = read_parquet(f"{model.url}/metrics.parquet")
        assert metrics["image_first_image_imbalance"].max() < 1e-5
        assert metrics["image_first_text_imbalance"].min() > 1e-5
        marginals = read_parquet(f"{model.url}/marginals.parquet").filter(step=150, first="image")
        spread = marginals.filter(side="text")["shares"].list.std().to_list()
        assert spread[2] < 1e-6 < spread[3] < spread[1]

    @pytest.mark.slow
    def test_a_workers_own_bug_is_shown_at_once(self, tmp_path, caplog):
        features = write_features(tmp_path / "features", [40])
        recipe = replace(tuned(), batch_size=8, steps=2, learning_rates=())
        assignment = Assignment(Selection(features), recipe, [2], str(tmp_path))
        with pytest.raises(JobError, match=r"(?s)in _learning_rate.*IndexError"):
            fit(assignment, Workers(1, "cpu", 1))
        assert "worker was lost" not in caplog.text

    @pytest.mark.slow
    def test_shards_to_model_on_s3_choosing_a_rate(self, tmp_path, bucket):
        shard = write_shard(tmp_path / "0.tar", discs(range(120)))
        storage.write_bytes(f"{bucket}/shards/0.tar", shard.read_bytes())
        config = TrainConfig(
            source=f"{bucket}/shards", out=f"{bucket}/model", cache=f"{bucket}/cache", workers=2,
            learning_rate=(1e-9, 3e-3), holdout=0.4, batch_size=32, steps=40, checkpoints=2,
            **BUILTIN,
        )  # fmt: skip
        manifest = train(config).manifest
        assert manifest["recipe"]["learning_rates"] == [3e-3]
        assert [each["learning_rate"] for each in manifest["trials"]] == [1e-9, 3e-3]
        # Dropout and excluded copies, too, are the same for two workers as for one.
        features = open_features(f"{bucket}/model/features")
        losses, _ = alone(features, replace(config, learning_rate=3e-3))
        np.testing.assert_allclose(
            read_parquet(f"{bucket}/model/metrics.parquet")["loss"], losses, 1e-3
        )

        model, transform, tokenizer = load_model(f"{bucket}/model")
        images = torch.stack(
            [transform(Image.open(io.BytesIO(picture(n)))) for n in range(600, 606)]
        )
        texts = model.encode_text(tokenizer([caption(n).rstrip("0123456789") for n in range(6)]))
        assert (model.encode_image(images) @ texts.T).argmax(1).tolist() == list(range(6))
        earlier, _, _ = load_model(f"{bucket}/model", step=20)
        assert not torch.equal(earlier.encode_image(images), model.encode_image(images))
        assert json.dumps(train(config).manifest) == json.dumps(manifest)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "give --model, or --image-encoder and --text-encoder"),
        (["--learning-rate", "0"], "above 0"),
        (["--k", "-1"], "at least 0"),
        (BUILTIN_FLAGS, "no tars"),
        (["--engine", "inline", "--workers", "2"], "trains on one worker"),
        (["--engine", "inline", "--address", "auto"], "uses no cluster"),
    ],
)
def test_train_refuses_bad_usage_before_any_work(tmp_path, cli, flags, message):
    outcome = cli("train", tmp_path, "--out", tmp_path / "model", *flags)
    assert (outcome.status, message in outcome.err) == (2, True)
    assert not (tmp_path / "model").exists()


def test_a_worker_reports_heads_of_no_use_each_time_that_it_is_resumed(tmp_path, monkeypatch):
    place = Mock(get_world_rank=lambda: 0, get_world_size=lambda: 1)
    monkeypatch.setattr("ray.train.get_context", lambda: place)
    monkeypatch.setattr(workers, "get_device", lambda: "cpu")
    recipe = replace(tuned(), batch_size=64, steps=15, learning_rates=(1000.0,))
    assignment = Assignment(Selection(write_features(tmp_path, [200])), recipe, [15], str(tmp_path))
    for _ in range(2):
        with pytest.raises(InputError, match="overflowed by step 15"):
            workers._work({"assignment": assignment})
