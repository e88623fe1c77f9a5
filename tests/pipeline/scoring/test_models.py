"""`score` with an image-text model. A local hub serves a tiny SigLIP under the default name."""

import re

import numpy as np
import polars as pl
import pytest
import transformers as tf
from markupsafe import escape
from PIL import Image

from equipoise.core.files import storage
from equipoise.pipeline import InputError, ScoreConfig, score
from equipoise.pipeline.recipe import SCORE_COLUMNS
from equipoise.pipeline.scoring.config import DEFAULT_MODEL
from equipoise.pipeline.scoring.provenance import MEANINGS
from support import models, pools
from support.hub import serving
from support.pairs import caption, picture
from support.vectors import topics, write_vectors

PAIRS = 40


@pytest.fixture
def hub(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with serving(monkeypatch, tmp_path / "downloads") as running:
        running.model = models.save_siglip(tmp_path / "siglip")
        running.commit = running.publish(DEFAULT_MODEL, tmp_path / "siglip")
        yield running


@pytest.fixture
def pool(tmp_path):
    for number in range(PAIRS):
        pools.write(tmp_path / f"pool/{number:02d}.png", picture(number))
        pools.write(tmp_path / f"pool/{number:02d}.txt", caption(number))
    return tmp_path / "pool"


def table_with_images(path, **columns):
    rows = {"image": map(picture, range(PAIRS)), "text": map(caption, range(PAIRS))}
    pl.DataFrame(rows | columns).write_parquet(path)
    return path


def test_images_need_no_flag_and_the_report_names_the_model(hub, pool, cli):
    outcome = cli("score", pool, "--out", "scores", "--cache", "cache")
    assert outcome.status == 0, outcome.err
    assert f"the default model, {DEFAULT_MODEL} (Apache-2.0 licence); --model" in outcome.err
    assert re.search(r"is a download of \d+\.\d kB", outcome.err)
    origin = f"{DEFAULT_MODEL} (revision {hub.commit[:7]}). They share a space"
    assert origin in outcome.out

    # A random model's towers agree no better than chance, and still get no heads.
    images = [Image.open(path) for path in sorted(pool.glob("*.png"))]
    inputs = tf.AutoProcessor.from_pretrained("siglip")(
        images=images,
        text=list(map(caption, range(PAIRS))),
        padding="max_length",
        max_length=12,
        return_tensors="pt",
    )
    theirs = hub.model(**inputs)
    cosines = (theirs.image_embeds * theirs.text_embeds).sum(1)
    np.testing.assert_allclose(pl.read_parquet("scores/*.parquet")["cosine"], cosines, atol=1e-4)
    assert "most captions are wrong, or the encoders do not suit" in outcome.out

    hub.requests.clear()
    assert cli("score", pool, "--out", "scores").out == outcome.out
    assert not hub.requests

    assert cli("curate", pool, "--scores", "scores", "--out", "run").status == 0
    page = storage.read_bytes(storage.absolute("run/report.html")).decode()
    assert origin in page
    assert [name for name in SCORE_COLUMNS if escape(MEANINGS[name]) not in page] == []


def test_another_model_or_size_is_used_and_recorded(hub, pool, tmp_path):
    models.save_clip(tmp_path / "clip")
    named = score(ScoreConfig(pool=pool, out="a", model="clip")).manifest
    assert named["image_encoder"]["spec"] == named["text_encoder"]["spec"] == f"hf:{tmp_path}/clip"
    assert (named["heads"], hub.requests) == ("none", [])
    fitted = score(ScoreConfig(pool=pool, out="b", image_size=24, heads="fit")).manifest
    assert fitted["image_encoder"].items() >= {"revision": hub.commit, "image_size": 24}.items()
    assert fitted["heads"] == "fit"


def test_a_pools_own_vectors_come_before_the_default_but_other_lists_do_not(hub, tmp_path):
    _, images, texts = topics(PAIRS)
    both = table_with_images(tmp_path / "both.parquet")
    np.savez(tmp_path / "both.npz", b32_img=images, b32_txt=texts)
    assert score(ScoreConfig(pool=both, out="a")).manifest["vectors"] == ["b32_img", "b32_txt"]
    assert not hub.requests
    assert score(ScoreConfig(pool=both, out="b", model="siglip")).manifest["vectors"] == []

    boxes = table_with_images(tmp_path / "boxes.parquet", bbox=[[0.0, 1.0, 2.0, 3.0]] * PAIRS)
    assert (
        score(ScoreConfig(pool=boxes, out="c")).manifest["text_encoder"]["revision"] == hub.commit
    )


def test_a_model_is_refused_where_there_is_nothing_to_encode(hub, tmp_path):
    vectors = write_vectors(tmp_path / "vectors", *topics(PAIRS))
    with pytest.raises(InputError, match=r"no images to encode\. Leave out --model"):
        score(ScoreConfig(pool=vectors, out="a", model="siglip"))
    with pytest.raises(InputError, match="no vectors and no images"):
        score(ScoreConfig(pool=pools.write(tmp_path / "p.csv", "id,text\n1,a dog\n"), out="b"))
    assert not hub.requests
