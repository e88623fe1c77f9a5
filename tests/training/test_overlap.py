"""A worker reads, decodes and writes other chunks while its encoder is busy."""

import threading
import time
from collections import Counter
from dataclasses import replace

import pytest

from equipoise.pipeline import InputError, ScoreConfig, score
from equipoise.training import EmbedConfig, embed
from equipoise.training.embedding import actors
from equipoise.training.embedding.cache import VectorCache
from equipoise.training.embedding.chunks import ChunkSizer
from equipoise.training.encoders.encoder import Encoder
from support.pairs import BUILTIN, discs, write_shard
from support.photos import photo, saved
from support.pools import tar_bytes, write

JOBS = {
    "embed": lambda pool, **options: embed(EmbedConfig(shards=pool, **options)),
    "score": lambda pool, **options: score(ScoreConfig(pool=pool, **options)),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a job on one worker, in chunks of one batch."""
    monkeypatch.setattr(ChunkSizer, "record", lambda *_: None)
    pool = write_shard(tmp_path / "0.tar", discs(range(40)))
    options = {"out": tmp_path / "out", "cache": tmp_path / "cache", "workers": 1, **BUILTIN}
    return lambda job, **more: JOBS[job](pool, **options | more)


@pytest.mark.parametrize("job", JOBS)
def test_the_next_chunk_is_read_and_decoded_and_the_last_is_written_during_encoding(
    job, run, monkeypatch
):
    calls, changed = Counter(), threading.Condition()

    def wait_until(condition):
        with changed:
            assert changed.wait_for(condition, timeout=30), calls

    def count(name):
        with changed:
            calls[name] += 1
            changed.notify_all()

    def watch(owner, name, before=lambda *_: None):
        original = getattr(owner, name)

        def watched(*arguments):
            before(*arguments)
            result = original(*arguments)
            count(name)
            return result

        monkeypatch.setattr(owner, name, watched)

    def while_encoding(encoder, batch):
        if len(batch) == 4:
            count("begun")
            if calls["begun"] == 1:
                wait_until(lambda: calls["_read_images"] == 2 and calls["prepare_image"] >= 8)
            elif calls["begun"] == 2:
                wait_until(lambda: calls["add"])

    # The chunk of captions that would otherwise go first.
    monkeypatch.setattr(ChunkSizer, "_with_early_captions", lambda _, blocks: blocks)
    watch(actors, "_read_images")
    watch(Encoder, "prepare_image")
    watch(Encoder, "encode", while_encoding)
    watch(VectorCache, "add", lambda *_: wait_until(lambda: calls["begun"] >= 2))
    run(job)
    assert calls["begun"] == 10


@pytest.mark.parametrize("workers", [1, 2])
def test_no_more_batches_are_encoded_at_once_than_there_are_workers(workers, run, monkeypatch):
    encode, free = Encoder.encode, threading.Semaphore(workers)

    def exclusively(encoder, batch):
        assert free.acquire(blocking=False)
        time.sleep(0.01)
        free.release()
        return encode(encoder, batch)

    monkeypatch.setattr(Encoder, "encode", exclusively)
    assert run("embed", workers=workers).counts["images_encoded"] == 40


def test_overlapping_gives_the_bytes_and_names_the_failures_of_an_inline_job(tmp_path):
    images = [b"broken" if n in (0, 1, 2, 3, 17) else saved(photo(n)) for n in range(30)]
    members = [x for n, each in enumerate(images) for x in ((f"{n}.jpg", each), (f"{n}.txt", "a"))]
    pool = write(tmp_path / "0.tar", tar_bytes(members))
    config = EmbedConfig(shards=pool, out="unused", max_skipped=0.5, **BUILTIN)

    def files(engine):
        out = tmp_path / engine
        features = embed(replace(config, engine=engine, out=out, cache=f"{out}-cache"))
        assert features.counts["skipped"] == 5
        return [
            each.read_bytes() for each in (out / "skipped.parquet", *sorted(out.glob("parts/*")))
        ]

    assert files("auto") == files("inline")


def test_too_many_broken_images_stop_the_job_before_it_has_encoded_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(ChunkSizer, "record", lambda *_: None)
    broken = {f"bad{n}": {"jpg": f"?{n}", "txt": "a"} for n in range(8)}
    pool = write_shard(tmp_path / "0.tar", broken | discs(range(60)))
    options = {"out": tmp_path / "out", "cache": tmp_path / "cache", "workers": 1, **BUILTIN}
    with pytest.raises(InputError, match="not an image"):
        embed(EmbedConfig(shards=pool, **options))
    assert embed(EmbedConfig(shards=pool, max_skipped=0.5, **options)).counts["images_encoded"] > 30
