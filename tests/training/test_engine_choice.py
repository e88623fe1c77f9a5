"""When `auto` takes Ray for a job that encodes or trains, and how the work is cut up."""

import logging
import re
import threading
import time
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from equipoise.core.execution.engine import InlineEngine
from equipoise.core.execution.threads import start_threads
from equipoise.pipeline import InputError, ScoreConfig, score
from equipoise.training import EmbedConfig, TrainConfig, embed, train
from equipoise.training.devices import plan_workers
from equipoise.training.embedding import actors, chunks
from equipoise.training.embedding.chunks import ChunkResult, ChunkSizer, blocks_of
from equipoise.training.encoders.encoder import Encoder
from equipoise.training.fitting.batches import Selection, TrainingPairs
from equipoise.training.fitting.loop import Loop
from equipoise.training.heads import Heads
from equipoise.training.recipe import paper
from support.pairs import BUILTIN, discs, write_features, write_shard


@pytest.fixture(autouse=True)
def start_ray(monkeypatch):
    """Record each start of Ray, and run its tasks here."""
    started = Mock(return_value=nullcontext(InlineEngine()))
    monkeypatch.setattr("equipoise.core.execution.start.start_ray", started)
    return started


@pytest.fixture
def embedding(tmp_path):
    shard = write_shard(tmp_path / "0.tar", discs(range(40)))
    return EmbedConfig(shards=shard, out=tmp_path / "out", cache=tmp_path / "cache", **BUILTIN)


@pytest.fixture
def gpus(monkeypatch):
    """Pretend to have two GPUs."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)


def test_small_jobs_start_no_ray_and_leave_torch_its_cores(tmp_path, embedding, start_ray):
    cores = torch.get_num_threads()
    features = embed(embedding)
    train(TrainConfig(source=features.url, out=tmp_path / "model", steps=3))
    score(ScoreConfig(pool=embedding.shards, out=tmp_path / "scores", **BUILTIN))
    assert not start_ray.called
    assert torch.get_num_threads() == cores


def test_only_what_the_cache_lacks_makes_a_job_long(tmp_path, embedding, start_ray, monkeypatch):
    monkeypatch.setattr("equipoise.training.embedding.cache_builder.LOCAL_ITEMS", 50)
    embed(embedding)
    assert start_ray.call_count == 1
    embed(replace(embedding, out=tmp_path / "again"))
    assert start_ray.call_count == 1


@pytest.mark.parametrize("options", [{"workers": 2, "device": "cpu"}, {}])
def test_several_workers_or_gpus_train_on_ray(tmp_path, start_ray, gpus, options):
    start_ray.side_effect = InterruptedError
    features = write_features(tmp_path / "features", [40])
    with pytest.raises(InterruptedError):
        train(TrainConfig(source=features.url, out=tmp_path / "model", **options))


def test_this_process_takes_its_gpu_unless_told_not_to(gpus):
    with start_threads(None) as engine:
        found = [plan_workers(engine, device, None) for device in ("auto", "cuda", "cpu")]
    assert [each.device for each in found] == ["cuda", "cuda", "cpu"]
    assert found[0].count == 1


def test_a_gpu_that_is_asked_for_must_be_there(embedding, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(InputError, match="Use --device cpu"):
        embed(replace(embedding, device="cuda"))


def test_rates_that_are_tried_on_threads_score_as_they_do_one_by_one(tmp_path):
    features = write_features(tmp_path / "features", [200])
    options = {"learning_rate": (1e-4, 1e-3, 1e-2), "steps": 5, "holdout": 0.3, "checkpoints": 1}
    one, many = (
        train(TrainConfig(source=features.url, out=tmp_path / engine, engine=engine, **options))
        for engine in ("inline", "auto")
    )
    assert one.manifest == many.manifest


def test_the_first_weights_are_those_that_torch_draws_from_the_seed(tmp_path):
    features, recipe = write_features(tmp_path, [40]), replace(paper(), steps=1, seed=7)
    torch.manual_seed(7)
    expected = Heads(features.image_width, features.text_width, recipe.architecture)
    found = Loop(TrainingPairs(Selection(features)), recipe).heads
    assert all(map(torch.equal, found.parameters(), expected.parameters()))


def test_a_small_pool_keeps_every_worker_busy_and_shows_its_progress(
    embedding, monkeypatch, caplog
):
    together, encode = threading.Barrier(2, timeout=60), actors.encode_images

    def slowly(*arguments, **options):
        together.wait()
        time.sleep(0.05)
        return encode(*arguments, **options)

    monkeypatch.setattr(actors, "encode_images", slowly)
    monkeypatch.setattr(chunks, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(chunks, "_ENCODING_PER_READING", 0)
    monkeypatch.setattr("equipoise.core.progress._SECONDS_BETWEEN_LINES", 0.01)
    monkeypatch.setattr(logging.getLogger("equipoise"), "propagate", True)
    with caplog.at_level(logging.INFO, "equipoise"):
        embed(replace(embedding, workers=2))
    amounts = re.findall(r"encoding images: (\d+) of 40 images, .* images/s, .* left", caplog.text)
    assert len(set(amounts)) >= 3


def test_workers_in_this_process_do_not_load_the_encoders_again(embedding, monkeypatch):
    monkeypatch.setattr(actors, "reload_encoder", Mock(side_effect=AssertionError))
    assert embed(embedding).counts["images_encoded"] == 40


def test_an_interrupted_job_keeps_the_chunks_that_it_finished(embedding, monkeypatch):
    encode, seen = actors.encode_images, []

    def until_interrupted(encoder, images, *arguments, **options):
        if len(seen) >= 12:
            raise KeyboardInterrupt
        seen.extend(images)
        return encode(encoder, images, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(actors, "encode_images", until_interrupted)
        patch.setattr(ChunkSizer, "record", lambda *_: None)
        with pytest.raises(KeyboardInterrupt):
            embed(replace(embedding, workers=1))
    assert embed(embedding).counts["images_encoded"] == 40 - 12


def test_the_batches_do_not_depend_on_the_size_of_the_chunks(tmp_path, monkeypatch):
    shard, encode = write_shard(tmp_path / "0.tar", discs(range(300))), Encoder.encode

    def batches(seconds):
        seen, folder = set(), tmp_path / str(seconds)
        monkeypatch.setattr(chunks, "_CHUNK_SECONDS", seconds)
        monkeypatch.setattr(chunks, "_ENCODING_PER_READING", 0)
        monkeypatch.setattr(
            Encoder, "encode", lambda self, x: seen.add(x.numpy().tobytes()) or encode(self, x)
        )
        embed(EmbedConfig(shards=shard, out=folder / "out", cache=folder / "cache", **BUILTIN))
        return seen, len(list((folder / "cache").rglob("*.keys")))

    (short, many), (long, few) = batches(0), batches(1000)
    assert short == long
    assert many > few


@pytest.mark.parametrize(
    ("reading", "encoding", "expected"),
    [(0, 2, 8), (0, 60, 4), (0, 0.001, 1020), (10, 2, 100)],
)
def test_a_chunk_takes_a_few_seconds_unless_reading_it_is_slow(reading, encoding, expected):
    sizer = ChunkSizer("cpu")
    cut = sizer.cut(list(blocks_of("image", None, "", np.arange(2000))))
    first = next(cut)
    sizer.record(first, ChunkResult(reading, encoding, {}))
    sizes = [len(first), *map(len, cut)]
    assert sizes[:2] == [4, expected]
    assert sum(sizes) == 2000
