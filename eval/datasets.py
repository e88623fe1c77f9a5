"""Benchmark datasets: folders in clip-benchmark's `wds/` layout, and whatever it knows by name."""

import io
import json
import re
import sys
from collections.abc import Callable, Iterator, Sized
from contextlib import redirect_stdout
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
from PIL import Image
from torch.utils.data import IterableDataset

from equipoise.core.errors import EncodingError, InputError, quote
from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.core.files.text import MAX_SETTINGS_BYTES, decode
from equipoise.core.progress import log
from equipoise.eval.mirror import Files, Mirror
from equipoise.pipeline.pools.shards import list_samples, read_spans

_HUB_ROOT = "https://huggingface.co/datasets/clip-benchmark/wds_{dataset_cleaned}/tree/main"
_HUB_PAGE = re.compile(r"^(https://huggingface\.co/datasets/[^/]+/[^/]+)/tree/")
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
    """A benchmark's examples, with its class names and prompt templates."""

    name: str
    is_retrieval: bool
    # The examples of a split, such as "test".
    examples: Callable[[str], Iterator[Example]]
    classes: list[str]
    templates: list[str]
    # The one that is scored.
    split: str = "test"
    # Blank lines at the end of the list of classes, which are classes only if labels reach them.
    final_blanks: int = 0
    # How many examples a split has, or 0 if that is not known before they are read.
    size: Callable[[str], int] = lambda _: 0

    def prompts(self) -> list[str]:
        """Every template for the first class, then for the second, and so on."""
        return [each.replace("{c}", name) for name in self.classes for each in self.templates]


def open_dataset(
    name: str, root: str | None, downloads: str, split: str = "test", mirrors: str | None = None
) -> Dataset:
    """clip-benchmark fetches into `downloads`, and we into `mirrors`, by default the same."""
    files = _files_at(name, mirrors or downloads)
    if any(files.find(f"{each}/nshards.txt") for each in dict.fromkeys((split, "test"))):
        return _folder_dataset(name, files, split)
    is_wds = name.startswith("wds/")
    short = name.removeprefix("wds/")
    root = root or (_HUB_ROOT if is_wds else f"{downloads}/{{dataset_cleaned}}")
    root = root.replace("{dataset}", short).replace("{dataset_cleaned}", short.replace("/", "-"))
    if storage.is_remote(name) or name.startswith(("/", ".", "~")):
        raise _not_a_dataset(name, split)
    if is_wds:
        return _folder_dataset(name, _files_at(root, mirrors or downloads), split)
    return _named_dataset(name, root, split)


def _files_at(location: str, mirrors: str) -> Files:
    url = _HUB_PAGE.sub(r"\1/resolve/", storage.absolute(location))
    is_on_web = url.startswith(("http://", "https://", "hf://"))
    return Mirror(url, storage.absolute(mirrors)) if is_on_web else Files(url)


def _not_a_dataset(name: str, split: str, detail: str = "") -> InputError:
    return InputError(
        f"{name} is neither a folder with {split}/nshards.txt nor a dataset that clip-benchmark "
        f"knows{detail}."
    )


def _folder_dataset(name: str, files: Files, split: str) -> Dataset:
    scored = _shards(files, split)
    kind = "".join(_lines(files, "dataset_type.txt")).lower() or "classification"
    if kind not in _TARGETS:
        raise InputError(f"{files.url}/dataset_type.txt: {quote(kind)} is not a type of dataset.")

    def shards(wanted: str) -> Iterator[FileInfo]:
        return map(files.readable, scored if wanted == split else _shards(files, wanted))

    def examples(wanted: str) -> Iterator[Example]:
        for shard in shards(wanted):
            yield from _examples(shard, _TARGETS[kind])

    def size(wanted: str) -> int:
        return sum(len(list_samples(shard, None)) for shard in shards(wanted))

    if kind == "retrieval":
        return Dataset(name, True, examples, [], [], split, size=size)
    templates = list(filter(None, _lines(files, f"{_TEMPLATES}.txt"))) or _default_templates(name)
    if unusable := [each for each in templates if "{c}" not in each]:
        url = f"{files.url}/{_TEMPLATES}.txt"
        raise InputError(f"{url}: {quote(unusable[0])} has no {{c}} to stand for the class.")
    # A label is the number of a line, so a blank line is a class too.
    lines = _lines(files, "classnames.txt")
    classes = lines[: max((at + 1 for at, line in enumerate(lines) if line), default=0)]
    if not all(classes):
        log.warning("%s/classnames.txt: class %d has a blank name.", files.url, classes.index(""))
    blanks = len(lines) - len(classes)
    return Dataset(name, False, examples, classes, templates, split, blanks, size)


def _shards(files: Files, split: str) -> list[FileInfo]:
    count = "".join(_lines(files, f"{split}/nshards.txt"))
    if not count.isdecimal() or len(count) > 6:
        raise InputError(
            f"{files.url}/{split}/nshards.txt must exist and hold the number of shards."
        )
    shards = []
    for name in (f"{split}/{number}.tar" for number in range(int(count))):
        if (shard := files.find(name)) is None:
            raise InputError(f"{files.url}/{name}: no such file, though nshards.txt counts it.")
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


def _lines(files: Files, name: str) -> list[str]:
    """No lines if there is no such file."""
    if (file := files.find(name)) is None:
        return []
    url = file.url
    if file.size > 16 * MAX_SETTINGS_BYTES:
        raise InputError(f"{url}: limited to 16 MiB.")
    try:
        text, guessed = decode(storage.read_bytes(files.readable(file).url), url)
    except EncodingError as error:
        raise InputError(f"{error.problem} Save the file as UTF-8.") from error
    if guessed:
        log.warning("%s is not UTF-8 and was read as Windows-1252.", url)
    return [" ".join(line.split()) for line in text.splitlines()]


def _default_templates(name: str) -> list[str]:
    known = json.loads(
        (resources.files("clip_benchmark") / f"datasets/en_{_TEMPLATES}.json").read_bytes()
    )
    return list(known.get(name.rstrip("/").rsplit("/", 1)[-1], known["imagenet1k"]))


def _named_dataset(name: str, root: str, scored: str) -> Dataset:
    from clip_benchmark.datasets.builder import build_dataset, get_dataset_default_task

    # clip-benchmark pastes the root into the shell commands with which it downloads.
    if not re.fullmatch(r"[\w@%+=:,./-]+", root):
        raise InputError(
            f"{quote(name)} is not a folder with {scored}/nshards.txt. As a name it cannot be "
            f"looked for in {quote(root, 200)}: clip-benchmark needs a root without spaces or "
            "shell marks."
        )
    task = get_dataset_default_task(name)
    if task not in ("zeroshot_classification", "zeroshot_retrieval"):
        raise InputError(f"{name} is a dataset for {task}, which `eval` does not run.")

    def build(split: str) -> Any:
        try:
            with redirect_stdout(sys.stderr):
                return build_dataset(name, root, lambda image: image, split, task=task)
        except Exception as error:  # Each dataset fails to download in its own way.
            if type(error) is ValueError:
                raise _not_a_dataset(name, scored, f" ({error})") from None
            raise InputError(
                f"{name}: clip-benchmark cannot load its {split} split from {root} ({error}). "
                "Name a copy with --dataset-root."
            ) from error

    first = build(scored)

    def examples(split: str) -> Iterator[Example]:
        source = first if split == scored else build(split)
        # VTAB's streams know their length, but cannot be indexed.
        is_stream = isinstance(source, IterableDataset)
        items = source if is_stream else (source[n] for n in range(len(source)))
        for number, (picture, target) in enumerate(items):
            yield Example(f"{name}, {split} image {number}", picture, target)

    def size(split: str) -> int:
        return len(first) if split == scored and isinstance(first, Sized) else 0

    if task == "zeroshot_retrieval":
        return Dataset(name, True, examples, [], [], scored, size=size)
    classes, templates = list(first.classes), list(first.templates)
    return Dataset(name, False, examples, classes, templates, scored, size=size)
