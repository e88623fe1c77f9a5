"""The scorers under `examples/`, run by the commands in their own docstrings."""

import ast
import io
import shlex
import shutil
import tarfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from PIL import Image, ImageFilter

from equipoise.pipeline import open_run
from support import pools
from support.pairs import picture, saved, write_shard
from support.vectors import topics, write_vectors

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def follow(tmp_path, monkeypatch, cli, no_charts):
    """Runs an example's commands, and returns the scores and which pairs `--where` kept."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(EXAMPLES, "examples")

    def run(name):
        lines = ast.get_docstring(ast.parse((EXAMPLES / name).read_text())).splitlines()
        for line in (each for each in lines if each.strip().startswith("equipoise ")):
            outcome = cli(*shlex.split(line)[1:], "--engine", "inline")
            assert outcome.status == 0, outcome.err
        kept = [each != "where" for each in pools.column(open_run("run"), "dropped")]
        return pl.read_parquet("scores/*.parquet"), kept

    return run


def test_image_quality_finds_blur_darkness_and_banners(follow):
    sharp = Image.open(io.BytesIO(picture(0)))
    images = [
        sharp,
        sharp.filter(ImageFilter.GaussianBlur(3)),
        sharp.resize((32, 8)),
        sharp.point(lambda v: v // 2),
    ]
    write_shard(
        "pool/0.tar", {n: {"png": saved(each), "txt": "a disc"} for n, each in enumerate(images)}
    )
    scores, kept = follow("image_quality.py")
    assert kept == [True, False, False, True]
    assert scores["brightness"][3] == pytest.approx(scores["brightness"][0] / 2, rel=0.05)


def test_the_linear_head_applies_its_weights_to_the_image_vectors(follow):
    table, images, texts = topics(100)
    write_vectors("pool", table, images, texts)
    weight = np.random.default_rng(0).normal(size=(1, 24))
    np.savez("head.npz", weight=weight, bias=[5.0])
    scores, kept = follow("linear_head.py")
    expected = images @ weight[0] / np.linalg.norm(images.astype(float), axis=1) + 5
    np.testing.assert_allclose(scores["aesthetic"], expected, atol=1e-4)
    assert kept == (expected > 5).tolist()


@pytest.mark.slow
def test_the_hub_classifier_recognises_real_photos(follow, shared, from_hub):
    from_hub("microsoft/resnet-50")
    with tarfile.open(min((shared / "data/flickr8k/pool").glob("*.tar"))) as tar:
        members = {each.name: tar.extractfile(each).read() for each in tar.getmembers()[:120]}
    pools.write_files(Path("pool"), members)
    scores, kept = follow("hub_classifier.py")
    captions = [members[f"{key}.txt"].decode() for key in scores["key"]]
    breeds = scores["predicted"].str.contains(
        "(?i)terrier|retriever|collie|hound|dog|shepherd|kelpie"
    )
    has_dog = pl.Series(captions).str.contains("dog")
    assert breeds.filter(has_dog).mean() > 0.3 > 0.1 > breeds.filter(~has_dog).mean()
    assert all(kept)
    assert scores["probability"].is_between(0, 1).all()
