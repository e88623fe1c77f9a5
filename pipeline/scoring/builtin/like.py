"""`--like`: how much likelier each pair is among the user's examples than in the pool.

This is one step of the paper's balancing, with examples in place of keywords. With the kernel
`K[pair, example] = exp(cosine / T)`, each example's column is scaled to a mean of 1 over the pool,
so that all claim an equal share of it. `like` is the logarithm of the mean of a pair's row.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.builtin.banks import Bank
from equipoise.pipeline.scoring.builtin.coverage import ClosestPairs, describe_coverage
from equipoise.pipeline.scoring.builtin.examples import Examples, ExampleSource
from equipoise.pipeline.scoring.builtin.heads import LinearHead, principal_head, unit
from equipoise.pipeline.scoring.builtin.pairs import share_a_space
from equipoise.pipeline.scoring.builtin.sample import Sample
from equipoise.pipeline.scoring.builtin.scorer import BuiltinScorer, FittedScorer
from equipoise.pipeline.scoring.options import TOWERS, Tower
from equipoise.pipeline.scoring.request import Scoring
from equipoise.pipeline.scoring.running import LazyBatch

_TEMPERATURE = 0.1
# The cosines of prompts with images spread about half as far as those within one tower.
_TEMPERATURE_ACROSS = 0.05
# Of the sample: the pairs that decide the principal components.
_PAIRS_FOR_COMPONENTS = 4096
_CLOSEST = "closest"


class Like(BuiltinScorer):
    """The column `like`."""

    name, columns = "like", ("like",)

    def __init__(self, location: str) -> None:
        self._location = location
        self._source: ExampleSource | None = None

    def settings(self, scoring: Scoring) -> Record:
        return {**self._open(scoring).settings(), "seed": scoring.config.seed}

    def prepare(self, scoring: Scoring) -> Sequence[Tower]:
        self._examples = self._open(scoring).load()
        self._towers = [self._examples.tower] if self._examples.tower else list(TOWERS)
        if not scoring.has_captions and not scoring.vectors.own:
            if self._examples.tower == "text":
                raise InputError(
                    "--like compares prompts with captions, and the pool has none. Give example "
                    "images, or use --label."
                )
            self._towers = ["image"]
        self._may_cross = self._examples.tower == "text" and _may_share_a_space(scoring)
        return TOWERS if self._may_cross else self._towers

    def fit(self, scoring: Scoring, sample: Sample, work: WorkFolder) -> FittedScorer:
        crosses = self._may_cross
        if crosses and scoring.vectors.own and scoring.config.heads != "none":
            crosses = all(scoring.engine.map("check", share_a_space, [sample]))
        job = _Fit(work, self._location, self._examples, self._towers, crosses)
        return scoring.engine.map("fit", _fit, [sample], job)[0]

    def _open(self, scoring: Scoring) -> ExampleSource:
        self._source = self._source or ExampleSource(self._location, scoring)
        return self._source


@dataclass(frozen=True)
class _Fit:
    work: WorkFolder
    location: str
    examples: Examples
    towers: list[Tower]
    # Whether the examples are texts that are to be compared with the pool's images.
    crosses: bool


@dataclass(frozen=True)
class _Likeness(FittedScorer):
    location: str
    examples: Examples
    tower: Tower
    head: LinearHead
    # The examples, with the logarithm of the mean of each one's column as its potential.
    bank: Bank
    closest: ClosestPairs | None = None

    def __call__(self, batch: LazyBatch) -> Mapping[str, Any]:
        assert self.closest
        vectors = batch.image_vectors if self.tower == "image" else batch.text_vectors
        watch = self.closest.watching(batch, vectors)
        sums = self.bank.log_sums(None, self.head(vectors), watch)
        return {"like": sums - np.float32(math.log(len(self.bank.vectors)))}

    @contextmanager
    def on_part(self, number: int) -> Iterator[Self]:
        closest = ClosestPairs(self.examples.vectors, self.head.centre)
        yield replace(self, closest=closest)
        self.work.write(number, closest.as_table(), _CLOSEST)

    def writes(self, number: int) -> list[str]:
        return [self.work.part(number, _CLOSEST)]

    def finish(self, engine: Engine, parts: int) -> Record:
        tables = (self.work.read(number, _CLOSEST) for number in range(parts))
        return describe_coverage(self.location, self.examples, self.tower, tables)


def _may_share_a_space(scoring: Scoring) -> bool:
    """Check whether the pool has image vectors that may be comparable with those of texts."""
    if scoring.vectors.own:
        return len(set(scoring.parts[0].widths)) == 1
    has_images = any(piece.has_images for part in scoring.parts for piece in part.pieces)
    return has_images and scoring.vectors.encoder.is_one_model


def _moved_to_images(job: _Fit, sample: Sample) -> _Fit:
    """Move texts across the gap that an image-text model leaves between its two towers.

    Such a model learnt to compare texts with images. Compared with each other, its texts rank
    more by their length than by their subject.
    """
    images, texts = (sample.vectors(tower).mean(axis=0) for tower in ("image", "text"))
    examples = replace(job.examples, vectors=job.examples.vectors - texts + images)
    return replace(job, examples=examples, towers=["image"])


def _fit(sample: Sample, job: _Fit) -> _Likeness:
    scale = 1 / (_TEMPERATURE_ACROSS if job.crosses else _TEMPERATURE)
    with threadpool_limits(1):
        job = _moved_to_images(job, sample) if job.crosses else job
        tower, vectors = _choose_tower(job, {each: sample.vectors(each) for each in job.towers})
        head = principal_head(vectors[:_PAIRS_FOR_COMPONENTS], job.examples.vectors)
        pairs, examples = head(vectors), head(job.examples.vectors)
        of_sample = Bank(None, pairs, np.zeros(len(pairs), np.float32), scale)
        log_means = of_sample.log_sums(None, examples) - np.float32(math.log(len(pairs)))
    bank = Bank(None, examples, log_means, scale)
    return _Likeness(job.work, job.location, job.examples, tower, head, bank)


def _choose_tower(job: _Fit, sample: dict[Tower, Vectors]) -> tuple[Tower, Vectors]:
    """Find whether the examples are like the pool's images or its texts.

    Even in a shared space, a model keeps the vectors of images apart from those of texts.
    """
    examples = job.examples.vectors
    fitting = [each for each in sample.items() if each[1].shape[1] == examples.shape[1]]
    if not fitting:
        widths = " and ".join(f"{tower} vectors {own.shape[1]:,}" for tower, own in sample.items())
        raise InputError(
            f"{job.location}: the examples' vectors are {examples.shape[1]:,} wide, and the pool's "
            f"{widths}. Both must come from one encoder."
        )
    mean = examples.mean(axis=0)
    return max(fitting, key=lambda each: float(unit(each[1].mean(axis=0)[None])[0] @ mean))
