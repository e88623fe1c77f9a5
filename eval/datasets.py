"""Benchmark datasets: folders in clip-benchmark's `wds/` layout, and whatever it knows by name."""

import io
import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
from PIL import Image

from equipoise.core.errors import EncodingError, InputError, quote
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.core.files.text import MAX_SETTINGS_BYTES, decode
from equipoise.core.progress import log
from equipoise.pipeline.pools import list_samples, read_spans

_HUB_ROOT = "https://huggingface.co/datasets/clip-benchmark/wds_{dataset_cleaned}/tree/main"
_TEMPLATES = "zeroshot_classification_templates"
_TARGETS = {"classification": "cls", "multilabel": "npy", "retrieval": "txt"}


@dataclass(frozen=True)
class Example:
    """`target` is a class number, a row of 0s and 1s for several labels, or a list of captions."""

    name: str
    picture: bytes | Image.Image
    target: Any


@dataclass(frozen=True)
class Dataset:
    name: str
    is_retrieval: bool
    # The examples of a split, such as "test".
    examples: Callable[[str], Iterator[Example]]
    classes: list[str]
    templates: list[str]

    def prompts(self) -> list[str]:
        """Every template for the first class, then for the second, and so on."""
        return [each.replace("{c}", name) for name in self.classes for each in self.templates]


def open_dataset(name: str, root: str | None, downloads: str) -> Dataset:
    folder = storage.absolute(name)
    if storage.exists(f"{folder}/test/nshards.txt"):
        return _folder_dataset(name, folder)
    is_wds = name.startswith("wds/")
    short = name.removeprefix("wds/")
    root = root or (_HUB_ROOT if is_wds else f"{downloads}/{{dataset_cleaned}}")
    root = root.replace("{dataset}", short).replace("{dataset_cleaned}", short.replace("/", "-"))
    if storage.is_remote(name) or name.startswith(("/", ".", "~")):
        raise _not_a_dataset(name)
    if is_wds and not root.startswith(("http://", "https://")):
        return _folder_dataset(name, storage.absolute(root))
    return _named_dataset(name, root)


def _not_a_dataset(name: str, detail: str = "") -> InputError:
    return InputError(
        f"{name} is neither a folder with test/nshards.txt nor a dataset that clip-benchmark "
        f"knows{detail}."
    )


def _folder_dataset(name: str, folder: str) -> Dataset:
    kind = "".join(_lines(f"{folder}/dataset_type.txt")).lower() or "classification"
    if kind not in _TARGETS:
        raise InputError(f"{folder}/dataset_type.txt: {quote(kind)} is not a type of dataset.")

    def examples(split: str) -> Iterator[Example]:
        for shard in _shards(f"{folder}/{split}"):
            yield from _examples(shard, _TARGETS[kind])

    _shards(f"{folder}/test")
    if kind == "retrieval":
        return Dataset(name, True, examples, [], [])
    templates = _lines(url := f"{folder}/{_TEMPLATES}.txt") or _default_templates(name)
    if unusable := [each for each in templates if "{c}" not in each]:
        raise InputError(f"{url}: {quote(unusable[0])} has no {{c}} to stand for the class.")
    return Dataset(name, False, examples, _lines(f"{folder}/classnames.txt"), templates)


def _shards(split: str) -> list[FileInfo]:
    count = "".join(_lines(f"{split}/nshards.txt"))
    if not count.isdecimal() or len(count) > 6:
        raise InputError(f"{split}/nshards.txt must exist and hold the number of shards.")
    shards = []
    for url in (f"{split}/{number}.tar" for number in range(int(count))):
        if (shard := storage.stat(url)) is None:
            raise InputError(f"{url}: no such file, though nshards.txt counts it.")
        shards.append(shard)
    return shards


def _examples(shard: FileInfo, member: str) -> Iterator[Example]:
    samples = list_samples(shard, None if member == "npy" else member)
    for sample in samples:
        has_labels = member == "npy" and member in sample.members
        if sample.problem not in (None, "no caption") or not (has_labels or sample.captions[0]):
            raise InputError(
                f"{shard.url}, sample {quote(sample.key)}: it needs an image and a .{member} "
                "member that can be read."
            )
    arrays = read_spans(shard, [each.members["npy"] for each in samples if member == "npy"])
    pictures = read_spans(shard, [sample.image for sample in samples])
    for sample, picture in zip(samples, pictures, strict=True):
        place, text = f"{shard.url}, sample {quote(sample.key)}", sample.captions[0] or ""
        target: Any = [line for line in text.splitlines() if line.strip()]
        try:
            if member != "txt":
                target = int(text) if member == "cls" else np.load(io.BytesIO(next(arrays)))
        except (ValueError, EOFError) as error:
            raise InputError(f"{place}: its .{member} cannot be read ({error}).") from error
        yield Example(place, picture, target)


def _lines(url: str) -> list[str]:
    """The lines that are not blank; none if there is no such file."""
    if (file := storage.stat(url)) is None:
        return []
    if file.size > 16 * MAX_SETTINGS_BYTES:
        raise InputError(f"{url}: limited to 16 MiB.")
    try:
        text, guessed = decode(storage.read_bytes(url), url)
    except EncodingError as error:
        raise InputError(f"{error.problem} Save the file as UTF-8.") from error
    if guessed:
        log.warning("%s is not UTF-8 and was read as Windows-1252.", url)
    return [" ".join(line.split()) for line in text.splitlines() if line.strip()]


def _default_templates(name: str) -> list[str]:
    known = json.loads((files("clip_benchmark") / f"datasets/en_{_TEMPLATES}.json").read_bytes())
    return list(known.get(name.rstrip("/").rsplit("/", 1)[-1], known["imagenet1k"]))


def _named_dataset(name: str, root: str) -> Dataset:
    from clip_benchmark.datasets.builder import build_dataset, get_dataset_default_task

    # clip-benchmark pastes the root into the shell commands with which it downloads.
    if not re.fullmatch(r"[\w@%+=:,./-]+", root):
        raise InputError(
            f"{quote(name)} is not a folder with test/nshards.txt. As a name it cannot be looked "
            f"for in {quote(root, 200)}: clip-benchmark needs a root without spaces or shell marks."
        )
    task = get_dataset_default_task(name.removeprefix("wds/"))
    if task not in ("zeroshot_classification", "zeroshot_retrieval"):
        raise InputError(f"{name} is a dataset for {task}, which `eval` does not run.")

    def build(split: str) -> Any:
        try:
            with redirect_stdout(sys.stderr):
                return build_dataset(name, root, lambda image: image, split, task=task)
        except Exception as error:  # Each dataset fails to download in its own way.
            if type(error) is ValueError:
                raise _not_a_dataset(name, f" ({error})") from None
            raise InputError(
                f"{name}: clip-benchmark cannot load its {split} split from {root} ({error}). "
                "Name a copy with --dataset-root."
            ) from error

    test = build("test")

    def examples(split: str) -> Iterator[Example]:
        source = test if split == "test" else build(split)
        items = (source[n] for n in range(len(source))) if hasattr(source, "__len__") else source
        for number, (picture, target) in enumerate(items):
            yield Example(f"{name}, {split} image {number}", picture, target)

    if task == "zeroshot_retrieval":
        return Dataset(name, True, examples, [], [])
    return Dataset(name, False, examples, list(test.classes), list(test.templates))
