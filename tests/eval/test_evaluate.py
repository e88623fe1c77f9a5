"""Scores of the committed model, held to clip-benchmark's own."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from clip_benchmark.metrics import zeroshot_classification, zeroshot_retrieval
from sklearn.metrics import balanced_accuracy_score, top_k_accuracy_score

from equipoise.core.files import storage
from equipoise.eval import EvalConfig, encoded, evaluate
from equipoise.eval.config import PAPER_SUITE
from equipoise.eval.datasets import open_dataset
from equipoise.eval.metrics import classification_metrics
from equipoise.pipeline import InputError
from equipoise.training import load_model
from equipoise.training.retrieval import rank
from support.benchmarks import their_loader
from support.pairs import COLOURS, picture, write_benchmark, write_shard

MODEL = Path(__file__).parent.parent / "fixtures" / "model-v1"
TEMPLATES = "zeroshot_classification_templates.txt"


@pytest.fixture
def classes(tmp_path):
    return write_benchmark(tmp_path / "classes", "classification")


@pytest.fixture
def captions(tmp_path):
    return write_benchmark(tmp_path / "captions", "retrieval")


def metrics(dataset, **options):
    (result,) = evaluate(EvalConfig(model=MODEL, dataset=dataset, **options))
    return result["metrics"]


def assert_retrieval_is_clip_benchmarks(folder):
    model, transform, tokenizer = load_model(MODEL)
    loader = their_loader(folder, transform, "zeroshot_retrieval")
    theirs = zeroshot_retrieval.evaluate(model, loader, tokenizer, "cpu", False, [1, 5, 10])
    ours = metrics(folder, offsets="none")
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, abs=1e-6)
    assert 0 < theirs["image_retrieval_recall@5"] < 1


def assert_classification_is_clip_benchmarks(folder):
    model, transform, tokenizer = load_model(MODEL)
    loader = their_loader(folder, transform, "zeroshot_classification")
    names, templates = loader.dataset.classes, loader.dataset.templates
    weights = zeroshot_classification.zero_shot_classifier(
        model, tokenizer, names, templates, "cpu", False
    )
    scores, labels = zeroshot_classification.run_classification(
        model, weights, loader, "cpu", False
    )
    assert metrics(folder) == pytest.approx(
        {
            "acc1": top_k_accuracy_score(labels, scores, k=1),
            "acc5": top_k_accuracy_score(labels, scores, k=5),
            "mean_per_class_recall": balanced_accuracy_score(labels, scores.argmax(1)),
        }
    )


def test_metrics_equal_clip_benchmarks(classes, captions):
    (classes / "classnames.txt").write_text("\n".join([*COLOURS[:4], "magenta", "cyan"]))
    assert_classification_is_clip_benchmarks(classes)
    assert_retrieval_is_clip_benchmarks(captions)


@pytest.mark.slow
def test_metrics_equal_clip_benchmarks_on_cifar(shared):
    assert_classification_is_clip_benchmarks(shared / "data" / "cifar10")


def test_several_labels_give_clip_benchmarks_average_precision(tmp_path):
    folder = write_benchmark(tmp_path, "multilabel")
    model, transform, tokenizer = load_model(MODEL)
    loader = their_loader(folder, transform, "zeroshot_classification")
    theirs = zeroshot_classification.evaluate(
        model, loader, tokenizer, COLOURS, loader.dataset.templates, "cpu", amp=False
    )
    assert metrics(folder) == pytest.approx(theirs)


def test_the_two_recalls_differ_where_an_image_has_several_captions():
    texts = torch.tensor([[1.0, 0], [0, 0.9], [0, 1]])
    found = rank(torch.eye(2), texts, torch.tensor([0, 0, 1]), 5, None).metrics([1, 5])
    assert found["text_retrieval_recall@1"] == 1
    assert found["text_retrieval_average_recall@1"] == 0.75
    assert found["image_retrieval_recall@1"] == found["image_retrieval_average_recall@1"] == 2 / 3
    assert found["text_retrieval_average_recall@5"] == 1


def test_per_class_recall_weighs_classes_equally():
    scores, labels = torch.tensor([[1.0, 0, 0]] * 4), torch.tensor([0, 0, 0, 1])
    expected = {"acc1": 0.75, "acc5": None, "mean_per_class_recall": 0.5}
    assert classification_metrics(scores, labels) == expected


def test_offsets_are_the_models_own_and_used_per_task(classes, captions):
    model, transform, tokenizer = load_model(MODEL)
    batches = list(their_loader(captions, transform, "zeroshot_retrieval"))
    images = model.encode_image(torch.cat([batch[0] for batch in batches]))
    texts = model.encode_text(tokenizer([t for batch in batches for own in batch[1] for t in own]))
    best = (texts @ images.T - model.image_offsets(images)).topk(3).indices
    expected = (best == torch.arange(len(texts))[:, None] // 2).any(1).double().mean()
    assert metrics(captions, recall_k=3)["image_retrieval_recall@3"] == pytest.approx(expected)
    assert metrics(captions) != metrics(captions, offsets="none")
    for offsets, used in (("retrieval", [False, True]), ("classification", [True, False])):
        results = evaluate(EvalConfig(model=MODEL, dataset=[classes, captions], offsets=offsets))
        assert [result["offsets"] for result in results] == used


def test_all_checkpoints_and_tasks_encode_each_image_once(classes, tmp_path, cli, monkeypatch):
    counts, encode = [], encoded.encode_on_all_cores
    monkeypatch.setattr(
        encoded, "encode_on_all_cores", lambda *a: counts.append(len(a[1])) or encode(*a)
    )
    tasks = ["--task", "zeroshot_classification", "--task", "linear_probe"]
    flags = [
        *tasks,
        "--all-checkpoints",
        "--cache",
        tmp_path / "cache",
        "--out",
        tmp_path / "r.json",
    ]
    for _ in range(2):
        assert "lp_acc1" in cli("eval", MODEL, "--dataset", classes, *flags).out
    assert sum(counts) == 72
    results = json.loads((tmp_path / "r.json").read_text())
    assert [each["step"] for each in results] == [100, 200, 100, 200]
    assert results[0].keys() >= {"dataset", "model", "pretrained", "task", "metrics", "language"}
    assert results[-1]["metrics"]["lp_mean_per_class_recall"] > 0.9


def test_the_papers_suite_runs_from_local_copies(tmp_path):
    for name, task in PAPER_SUITE.items():
        kind = "retrieval" if task == "zeroshot_retrieval" else "classification"
        write_benchmark(tmp_path / name.removeprefix("wds/").replace("/", "-"), kind, size=6)
    root = f"{tmp_path}/{{dataset_cleaned}}"
    results = evaluate(EvalConfig(model=MODEL, suite="paper", dataset_root=root))
    assert {each["dataset"]: each["task"] for each in results} == PAPER_SUITE
    assert len(results) == 8


def test_a_name_is_opened_by_clip_benchmark(tmp_path, captions):
    # With its images and annotations in place, clip-benchmark downloads nothing.
    lines = ["image,caption"]
    for number, example in enumerate(open_dataset(str(captions), None, "").examples("test")):
        (tmp_path / f"{number}.jpg").write_bytes(example.picture)
        lines += [f"{number}.jpg,{text}" for text in example.target]
    (tmp_path / "flickr8k_test_karpathy.txt").write_text("\n".join(lines))
    assert metrics("flickr8k", dataset_root=tmp_path) == metrics(captions)
    with pytest.raises(InputError, match="shell marks"):
        metrics("no-such-dataset", dataset_root="my data")
    with pytest.raises(InputError, match="nor a dataset that clip-benchmark knows"):
        metrics("no-such-dataset")


def test_datasets_and_results_may_be_on_s3(classes, bucket):
    for file in storage.walk(str(classes)):
        storage.write_bytes(file.url.replace(str(classes), bucket), storage.read_bytes(file.url))
    assert metrics(bucket, out=f"{bucket}/results.json") == metrics(classes)
    assert storage.read_json(f"{bucket}/results.json")[0]["dataset"] == bucket


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_names_and_templates_are_read_as_people_save_them(classes, encoding):
    (classes / "classnames.txt").write_bytes(
        "\r\n".join(["café ", "{red}", "", ""]).encode(encoding)
    )
    (classes / TEMPLATES).write_bytes("a {c} {0}\r\n".encode(encoding))
    assert open_dataset(str(classes), None, "").prompts() == ["a café {0}", "a {red} {0}"]


def test_a_folder_without_templates_gets_clip_benchmarks(classes):
    (classes / TEMPLATES).unlink()
    assert "a bad photo of a red." in open_dataset(str(classes), None, "").prompts()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("classnames.txt", "red\ngreen", "labels run from 0 to 5, but there are 2 class names"),
        ("classnames.txt", "", "needs classnames.txt"),
        (TEMPLATES, "a photo of {}", "has no {c}"),
        ("test/nshards.txt", "2", "1.tar: no such file"),
        ("test/0.tar", {"a": {"png": b"?", "cls": "0"}}, "sample 'a': not an image"),
        ("test/0.tar", {"a": {"png": picture(0)}}, "needs an image and a .cls"),
        ("test/0.tar", {"a": {"png": picture(0), "cls": "red"}}, "its .cls cannot be read"),
        ("results.json", '{"my": "notes"}', "something other than results"),
    ],
)
def test_a_faulty_dataset_is_named(classes, cli, name, content, message):
    write_shard(classes / name, content) if isinstance(content, dict) else (
        classes / name
    ).write_text(content)
    outcome = cli("eval", MODEL, "--dataset", classes, "--out", classes / "results.json")
    assert outcome.status == 2
    assert message in outcome.err


def test_a_task_that_cannot_run_is_refused_not_skipped(captions):
    with pytest.raises(InputError, match="suits only zeroshot_retrieval"):
        metrics(captions, task="linear_probe")


def test_a_damaged_model_is_named(classes, tmp_path):
    copy = shutil.copytree(MODEL, tmp_path / "model")
    (copy / "model.safetensors").write_bytes(np.arange(9).tobytes())
    with pytest.raises(InputError, match=r"model\.safetensors is missing or damaged"):
        evaluate(EvalConfig(model=copy, dataset=classes))
