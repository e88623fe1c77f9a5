"""Datasets as they are really served and written."""

import io
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from clip_benchmark.datasets import builder
from clip_benchmark.datasets.tfds import VTABIterableDataset
from PIL import Image

from equipoise.eval import EvalConfig, datasets, evaluate
from equipoise.eval.datasets import open_dataset
from equipoise.eval.encoded import Encoders
from equipoise.pipeline import InputError, JobError
from equipoise.training.embedding.encoding import encode_images
from equipoise.training.encoders.loading import load_encoder
from support import hostile
from support.hostile import Answer, when
from support.pairs import COLOURS, picture, saved, write_benchmark, write_shard

MODEL = Path(__file__).parent.parent / "fixtures" / "model-v1"
COCO = "wds/mscoco_captions2017"


def result(dataset, **options):
    (only,) = evaluate(EvalConfig(model=MODEL, dataset=dataset, **options))
    return only


def is_tar(request):
    return request.method == "GET" and request.path.endswith(".tar")


@pytest.fixture
def served(web, tmp_path):
    """The options that find `COCO` on the server. Only its files say that it is for retrieval."""
    write_benchmark(tmp_path / "mscoco_captions2017", "retrieval")
    return {"dataset_root": f"{web.url}/{{dataset_cleaned}}", "cache": tmp_path / "cache"}


def test_a_named_dataset_is_fetched_whole_and_once(web, served, tmp_path):
    expected = result(tmp_path / "mscoco_captions2017")["metrics"]
    web.habits = [when(is_tar, hostile.cutting_the_body)]
    with pytest.raises(JobError, match=r"0\.tar: still failing"):
        result(COCO, **served)
    web.habits = [when(is_tar, hostile.cutting_the_body, times=2)]
    assert result(COCO, **served)["metrics"] == expected
    web.habits, web.requests = [], []
    assert result(COCO, **served)["metrics"] == expected
    assert {each.method for each in web.requests} == {"HEAD"}
    web.habits = [hostile.unavailable]
    assert result(COCO, **served)["metrics"] == expected


def test_a_copy_that_is_stale_or_damaged_is_replaced(served, tmp_path):
    result(COCO, **served)
    write_benchmark(tmp_path / "mscoco_captions2017", "retrieval", size=7)
    assert result(COCO, **served)["images"] == 7
    (copy,) = served["cache"].rglob("*.tar")
    os.truncate(copy, 1024)
    assert result(COCO, **served)["images"] == 7


def test_a_page_of_the_hub_stands_for_its_files():
    root = datasets._HUB_ROOT.format(dataset_cleaned="stl10")
    assert datasets._files_at(root, "cache").url.endswith("/clip-benchmark/wds_stl10/resolve/main")


def test_finished_results_outlast_a_later_failure(web, served, tmp_path):
    write_benchmark(tmp_path / "later", "classification")
    web.habits = [when(lambda x: is_tar(x) and "later" in x.path, lambda *_, **__: Answer(404))]
    with pytest.raises(JobError, match=r"later/test/0\.tar"):
        result([COCO, "wds/later"], out=tmp_path / "results.json", **served)
    assert json.loads((tmp_path / "results.json").read_text()) == [result(COCO, **served)]


def test_results_say_what_was_scored_and_the_split_can_be_chosen(tmp_path):
    folder = write_benchmark(tmp_path / "set", "classification")
    shutil.move(
        write_benchmark(tmp_path / "more", "classification", size=12) / "test", folder / "val"
    )
    for split, images in (("test", 36), ("val", 12)):
        scored = result(folder, split=split)
        assert (scored["split"], scored["images"]) == (split, images)
        assert scored["templates"] == ["a {c} disc number", "{c} disc"]
    with pytest.raises(InputError, match=r"dev/nshards\.txt must exist"):
        result(folder, split="dev")


@pytest.mark.parametrize("blank", [0, 2, 5])
def test_a_blank_class_name_keeps_its_number(tmp_path, blank):
    folder, scores = write_benchmark(tmp_path, "classification"), []
    # The built-in text encoder sees no word in either.
    for name in ("", "-"):
        names = [name if at == blank else colour for at, colour in enumerate(COLOURS)]
        (folder / "classnames.txt").write_text("\n".join(names) + "\n\n")
        scores.append(result(folder)["metrics"])
    assert scores[0] == scores[1]
    assert scores[0]["acc1"] > 0.6


def test_a_vtab_stream_is_read_in_order(tmp_path, monkeypatch):
    """clip-benchmark's own class, over a stand-in for the TensorFlow data that it wraps."""
    numbers = range(90_000, 90_036)
    images = torch.tensor(np.stack([Image.open(io.BytesIO(picture(n))) for n in numbers]))
    batch = {"image": images, "label": torch.tensor(numbers) % 6}
    source = SimpleNamespace(get_num_samples=lambda _: 36, get_tf_data=lambda *_, **__: [batch])
    stream = VTABIterableDataset(source, classes=COLOURS)
    stream.templates = ["a {c} disc number", "{c} disc"]
    monkeypatch.setattr(builder, "build_dataset", lambda *_, **__: stream)
    expected = result(write_benchmark(tmp_path, "classification"))["metrics"]
    assert result("vtab/colours")["metrics"] == expected


def test_images_are_decoded_as_clip_benchmark_does_and_cached_apart(tmp_path):
    turned = saved(Image.open(io.BytesIO(picture(0))), orientation=6)
    folder = write_benchmark(tmp_path / "set", "retrieval")
    write_shard(folder / "test/0.tar", {"a": {"png": turned, "txt": "a disc"}})
    images, texts = load_encoder("builtin:patches", "image"), load_encoder("builtin:words", "text")
    encoders = Encoders(images, texts, str(tmp_path / "cache"), "cpu")
    problem = encoders.problem(open_dataset(str(folder), None, ""), "zeroshot_retrieval")
    assert np.array_equal(problem.images, encode_images(images, [picture(0)], "cpu").vectors)
    assert not list(tmp_path.glob(f"cache/*/{images.identity.fingerprint}"))
    # clip-benchmark hands a model's transform the image that it has converted.
    converted = Image.open(io.BytesIO(turned)).convert("RGB")
    assert np.array_equal(images.rgb(converted), converted)
