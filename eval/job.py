"""`equipoise eval`."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.progress import log
from equipoise.eval.config import PAPER_SUITE, EvalConfig, Task
from equipoise.eval.datasets import Dataset, open_dataset
from equipoise.eval.encoded import Encoders
from equipoise.eval.metrics import Evaluator
from equipoise.training.embedding.cache import user_cache
from equipoise.training.encoders.loading import in_precision, load_both_towers, names_a_family
from equipoise.training.model import MODEL, SavedModel


def evaluate(config: EvalConfig) -> list[dict[str, Any]]:
    """Evaluate a model on zero-shot classification, retrieval or linear probes.

    If `config.out` is set, the results are also written there as JSON, after each one.

    Returns:
        One dictionary for each dataset, task and checkpoint. It has clip-benchmark's fields, such
        as `dataset`, `task` and `metrics`.

    Raises:
        InputError: If the model or a dataset cannot be read, or the options are bad.
    """
    out = config.out and _results_file(config.out)
    results = []
    try:
        for result in _results(config):
            results.append(result)
            if out:
                storage.write_json(out, results)
    except BaseException:
        if results:
            log.warning("The results so far: %s", out or json.dumps(results))
        raise
    return results


def _results(config: EvalConfig) -> Iterator[dict[str, Any]]:
    device, cache = local_device(config.device), storage.absolute(config.cache or user_cache())
    saved = None if _is_baseline(config.model) else SavedModel.open(config.model)
    if saved and config.image_size:
        raise InputError("--image-size is for a baseline. A trained model keeps its own.")
    tasks = plan_tasks(
        config.dataset, config.task, config.suite, config.dataset_root, config.split, cache
    )
    steps: Sequence[int | None] = [None]
    if saved:
        images = saved.encoder("image", config.image_encoder)
        texts = saved.encoder("text", config.text_encoder)
        steps = saved.steps if config.all_checkpoints else saved.steps[-1:]
    else:
        images, texts = load_both_towers(config.model, config.image_size).values()
    if config.precision != "auto":
        images, texts = (in_precision(each, config.precision) for each in (images, texts))
    encoders = Encoders(images, texts, cache, device)

    for dataset, task in tasks:
        problem = encoders.problem(dataset, task)
        offsets = saved is not None and config.uses_offsets(task)
        for step in steps:
            evaluator = Evaluator(problem, saved.checkpoint(step) if saved else None, device)
            yield {
                "dataset": dataset.name,
                "model": f"{images.spec} + {texts.spec}" if saved else images.spec,
                "pretrained": saved.url if saved else images.spec,
                **({"revision": images.revision} if images.revision and not saved else {}),
                **({"image_size": images.image_size} if images.image_size else {}),
                "task": task,
                "metrics": evaluator.metrics(offsets, config.recall_k),
                "language": "en",
                "offsets": offsets,
                "step": step,
                "split": dataset.split,
                "images": len(problem.images),
                "templates": dataset.templates if task == "zeroshot_classification" else None,
            }


def _is_baseline(name: str) -> bool:
    """Tell a pretrained image-text model from a folder that `train` wrote, or should have."""
    if names_a_family(name):
        return True
    if os.path.isdir(folder := os.path.expanduser(name)):
        declarations = ("config.json", "modules.json", "open_clip_config.json")
        is_pretrained = any(os.path.exists(f"{folder}/{each}") for each in declarations)
        return is_pretrained and not MODEL.holds(storage.absolute(name))
    return bool(re.fullmatch(r"\w[\w.-]*/[\w.-]+(@.+)?", name))


def plan_tasks(
    names: Sequence[str],
    asked: Sequence[Task],
    suite: str | None,
    root: str | None,
    split: str = "test",
    cache: str | None = None,
) -> list[tuple[Dataset, Task]]:
    """Each dataset with each task that suits it. Nothing that was asked for is passed over."""
    downloads = "datasets" if storage.is_remote(user_cache()) else f"{user_cache()}/datasets"
    mirrors = f"{cache}/datasets" if cache and not storage.is_remote(cache) else None
    tasks: list[tuple[Dataset, Task]] = []
    for name in dict.fromkeys(names):
        dataset = open_dataset(name, root, downloads, split, mirrors)
        suited: list[Task] = ["zeroshot_classification", "linear_probe"]
        suited = ["zeroshot_retrieval"] if dataset.is_retrieval else suited
        if not (chosen := [task for task in suited if task in (asked or suited[:1])]):
            raise InputError(f"{name} suits only {' and '.join(suited)}. Add it as a --task.")
        tasks += [(dataset, task) for task in chosen]
    for name, task in PAPER_SUITE.items() if suite else ():
        if task in (asked or [task]):
            tasks.append((open_dataset(name, root, downloads, split, mirrors), task))
    if unsuited := set(asked) - {task for _, task in tasks}:
        raise InputError(f"None of the datasets suits --task {min(unsuited)}.")
    return tasks


def local_device(asked: str) -> str:
    """Choose the device of this process for a `--device`."""
    if asked == "cuda" and not torch.cuda.is_available():
        raise InputError("--device cuda, but torch sees no GPU here. Use --device cpu.")
    return "cuda" if asked != "cpu" and torch.cuda.is_available() else "cpu"


def _results_file(location: str) -> str:
    url = storage.absolute(location)
    if os.path.isdir(url):
        raise InputError(f"{url} is a folder. --out takes the name of a JSON file.")
    if storage.exists(url):
        start = b"".join(storage.read_bytes(url, 0, 64).split())
        if start and not start.startswith(b'[{"dataset":'):
            raise InputError(f"{url} holds something other than results. Use another --out.")
    return url
