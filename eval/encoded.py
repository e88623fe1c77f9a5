"""A dataset as frozen features, encoded once for any number of heads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from equipoise.core.errors import InputError
from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.core.progress import log, progress
from equipoise.eval.config import Task
from equipoise.eval.datasets import Dataset, Example
from equipoise.training.embedding.cache import Digests, VectorCache, Vectors, digests_of
from equipoise.training.embedding.encoding import (
    Advance,
    Picture,
    encode_on_all_cores,
    encode_texts,
)
from equipoise.training.encoders.encoder import Encoder

_CHUNK = 512


@dataclass(frozen=True)
class Problem:
    """One task on one dataset.

    | task           | `others`                     | `other_labels`     |
    | retrieval      | the captions                 | the image of each  |
    | classification | the prompts, class by class  | the class of each  |
    | linear probe   | the training images          | their classes      |
    """

    dataset: str
    task: Task
    images: Tensor
    labels: Tensor
    others: Tensor
    other_labels: Tensor
    captions: Sequence[str] = ()


class _Cached:
    """An encoder behind its cache."""

    def __init__(self, encoder: Encoder, root: str, device: str) -> None:
        self.encoder, self.device = encoder, device
        self._cache = VectorCache(root, encoder.identity.cache_key)
        self._stored = self._cache.contents()
        self._new: dict[bytes, Vectors] = {}

    def texts(self, texts: Sequence[str]) -> Tensor:
        digests = digests_of(text.encode() for text in texts)
        if rows := self._lacking(digests):
            with progress("encoding texts", len(rows), "text") as advance:
                vectors = encode_texts(self.encoder, [texts[n] for n in rows], self.device, advance)
            self._add(digests[rows], vectors)
        return self._read(digests)

    def images(self, examples: Sequence[Example], advance: Advance) -> Tensor:
        digests = digests_of(_content(example.picture) for example in examples)
        rows = self._lacking(digests)
        advance(len(examples) - len(rows))
        if rows:
            pictures = [examples[row].picture for row in rows]
            encoded = encode_on_all_cores(self.encoder, pictures, self.device, advance)
            # A score over fewer images could not be compared with anyone else's.
            for position, reason in encoded.failures.items():
                raise InputError(f"{examples[rows[position]].name}: {reason}. Repair the dataset.")
            self._add(digests[rows], encoded.vectors)
        return self._read(digests)

    def _lacking(self, digests: Digests) -> list[int]:
        rows = {digests[row]: row for row in np.flatnonzero(~self._stored.holds(digests)).tolist()}
        return [row for digest, row in rows.items() if digest not in self._new]

    def _add(self, digests: Digests, vectors: Vectors) -> None:
        self._cache.add(digests, vectors)
        self._new.update(zip(digests, vectors, strict=True))

    def _read(self, digests: Digests) -> Tensor:
        held = self._stored.holds(digests)
        stored = iter(self._stored.locate(digests[held]).read() if held.any() else ())
        rows = [next(stored) if old else self._new[d] for d, old in zip(digests, held, strict=True)]
        return torch.from_numpy(np.stack(rows))


class Encoders:
    """Turns datasets into problems."""

    def __init__(self, images: Encoder, texts: Encoder, cache: str, device: str) -> None:
        reuse_freed_memory()
        # clip-benchmark only converts an image to RGB, and our scores are to be set beside its own.
        images = replace(images, corrects_pictures=False)
        self._images, self._texts = _Cached(images, cache, device), _Cached(texts, cache, device)

    def problem(self, dataset: Dataset, task: Task) -> Problem:
        """Encode the images and texts that a task needs from a dataset."""
        if task == "zeroshot_classification" and not dataset.classes:
            raise InputError(f"{dataset.name}: zero-shot classification needs classnames.txt.")
        log.info("encoding %s for %s", dataset.name, task.replace("_", " "))
        images, targets = self._split(dataset, dataset.split)
        if task == "zeroshot_retrieval":
            if not all(targets):
                raise InputError(
                    f"{dataset.name}: {dataset.split} image {targets.index([])} has no caption."
                )
            captions = [caption for own in targets for caption in own]
            numbers = torch.arange(len(images))
            owners = numbers.repeat_interleave(torch.tensor([len(own) for own in targets]))
            texts = self._texts.texts(captions)
            return Problem(dataset.name, task, images, numbers, texts, owners, captions)
        dataset, labels = _labels(dataset, targets)
        if task == "zeroshot_classification":
            classes = torch.arange(len(dataset.classes)).repeat_interleave(len(dataset.templates))
            prompts = self._texts.texts(dataset.prompts())
            return Problem(dataset.name, task, images, labels, prompts, classes)
        if labels.ndim > 1:
            raise InputError(f"{dataset.name}: a linear probe needs one label for each image.")
        training, targets = self._split(dataset, "train")
        return Problem(dataset.name, task, images, labels, training, _labels(dataset, targets)[1])

    def _split(self, dataset: Dataset, split: str) -> tuple[Tensor, list[Any]]:
        examples: Iterator[Example] = dataset.examples(split)
        vectors, targets = [], []
        with progress("encoding images", dataset.size(split), "image") as advance:
            while chunk := list(islice(examples, _CHUNK)):
                vectors.append(self._images.images(chunk, advance))
                targets += [example.target for example in chunk]
        if not vectors:
            raise InputError(f"{dataset.name}: its {split} split is empty.")
        return torch.cat(vectors), targets


def _labels(dataset: Dataset, targets: list[Any]) -> tuple[Dataset, Tensor]:
    """With the dataset, whose classes now include the blank ones that the labels reach."""
    labels = torch.from_numpy(np.array(targets, np.int64))
    named = len(dataset.classes)
    needed = labels.shape[1] if labels.ndim > 1 else int(labels.max()) + 1
    if 0 < named < needed <= named + dataset.final_blanks:
        dataset, named = replace(dataset, classes=dataset.classes + [""] * (needed - named)), needed
    if labels.min() < 0 or (named and needed > named):
        raise InputError(
            f"{dataset.name}: labels run from {int(labels.min())} to {needed - 1}, but there are "
            f"{named} class names. Labels count the lines of classnames.txt from 0."
        )
    if named > needed:
        log.warning(
            "%s names %d classes, but its labels end at %d.", dataset.name, named, needed - 1
        )
    return dataset, labels


def _content(picture: Picture) -> bytes | memoryview:
    if isinstance(picture, Image.Image):
        return repr(picture.size).encode() + picture.convert("RGB").tobytes()
    return picture
