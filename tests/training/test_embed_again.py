"""The same `embed` command on a folder that is already there."""

import os
from dataclasses import replace
from pathlib import Path

import pytest

from equipoise.core.output.folder import OutputFolder
from equipoise.training import EmbedConfig, TrainConfig, embed, open_features
from equipoise.training.embedding.job import Embedding
from equipoise.training.fitting.source import Source
from equipoise.training.model import MODEL
from support.pairs import BUILTIN, discs, write_shard
from support.pools import digests

FIRST = open_features(Path(__file__).parent.parent / "fixtures/features-v1")


@pytest.fixture
def config(tmp_path):
    shard = write_shard(tmp_path / "0.tar", discs(range(6)))
    return EmbedConfig(shards=shard, out=tmp_path / "out", cache=tmp_path / "cache", **BUILTIN)


def test_work_of_the_first_release_keeps_its_encoders_until_it_is_overwritten(config, tmp_path):
    job = {f"{t}_encoder": getattr(FIRST, f"{t}_encoder").fingerprint for t in ("image", "text")}
    old = (first := Embedding(config, job)).run()
    assert old.image_encoder == FIRST.image_encoder
    assert embed(config) == old
    with MODEL.claim(str(tmp_path / "model"), first.identity, False):
        training = TrainConfig(source=config.shards, out=tmp_path / "model", **BUILTIN)
    assert Source(training).identity == first.identity

    new = embed(replace(config, overwrite=True))
    assert new.image_encoder != old.image_encoder
    assert new.counts["images_encoded"] == 6


def test_parts_that_a_crash_emptied_are_written_again(config, monkeypatch):
    monkeypatch.setattr(OutputFolder, "remove_work", lambda *_, **__: None)
    out = Path(embed(config).url)
    before = digests(out / "parts")
    (out / "features.json").unlink()
    for path in [*out.glob("parts/*.safetensors"), *out.glob("work/*.arrow")]:
        os.truncate(path, 0)
    embed(config)
    assert digests(out / "parts") == before
