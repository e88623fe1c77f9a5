"""What our own scorers have in common, and the one pass over the pool that runs them all."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import polars as pl
from threadpoolctl import threadpool_limits

from equipoise.core.execution.engine import Engine
from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import Stopwatch
from equipoise.pipeline.scoring.builtin.sample import Sample, draw_sample
from equipoise.pipeline.scoring.options import Tower
from equipoise.pipeline.scoring.reader import ListedPart, PartReader
from equipoise.pipeline.scoring.request import Request, Result, Scoring
from equipoise.pipeline.scoring.running import LazyBatch, run_scorers

# Raise this when any scores change, so that no job resumes from parts that were scored otherwise.
_VERSION = 4
_BATCH_PAIRS = 4096


@dataclass(frozen=True)
class FittedScorer(ABC):
    """A scorer that has learnt what it needs from the sample. It travels to every task."""

    # Where its results are stored.
    work: WorkFolder

    @abstractmethod
    def __call__(self, batch: LazyBatch) -> Mapping[str, Any]:
        """Return the columns of a batch, as any scorer does."""

    @contextmanager
    def on_part(self, number: int) -> Iterator[Self]:
        """Yield the scorer for the batches of one part. Some gather more than their columns."""
        yield self

    def writes(self, number: int) -> list[str]:
        """List the files that `on_part` stores."""
        return []

    def finish(self, engine: Engine, parts: int) -> Record:
        """Do what needs all parts to be scored, and return what the manifest should say."""
        return {}

    def read(self, part: int) -> pl.DataFrame:
        """Return the finished columns of a part."""
        return pl.DataFrame(self.work.read(part))


class BuiltinScorer(Request):
    """One of our scorers, as the options ask for it."""

    @property
    def schema(self) -> dict[str, pl.DataType]:
        """The type of each of its columns."""
        return dict.fromkeys(self.columns, pl.Float32())

    @abstractmethod
    def prepare(self, scoring: Scoring) -> Sequence[Tower]:
        """Read and check its own inputs, and name the towers of the pool that it will use.

        This comes before the pool is encoded, so that a mistake is found early.
        """

    @abstractmethod
    def fit(self, scoring: Scoring, sample: Sample, work: WorkFolder) -> FittedScorer:
        """Learn from the sample."""


@dataclass(frozen=True)
class _Stored:
    scorer: FittedScorer
    schema: dict[str, pl.DataType]

    def read(self, part: int) -> pl.DataFrame:
        # A part in which no pair could be used has none of the columns yet.
        frames = [pl.DataFrame(schema=self.schema), self.scorer.read(part)]
        return pl.concat(frames, how="diagonal_relaxed")


def run_builtin(scoring: Scoring, scorers: list[BuiltinScorer], clock: Stopwatch) -> list[Result]:
    """Fit the scorers, and run them over the pool."""
    engine, vectors, pool = scoring.engine, scoring.vectors, scoring.pool
    with clock.timing("read"):
        towers = {tower for each in scorers for tower in each.prepare(scoring)}
        vectors.require(towers, scoring.root)
    with clock.timing("fit"):
        root = scoring.root.then("score", vectors.describe(), scoring.config.seed, _VERSION)
        sample = draw_sample(scoring, towers, root)
        fitted = [
            each.fit(scoring, sample, root.then("score", each.name, each.settings(scoring)))
            for each in scorers
        ]
    with clock.timing("score"):
        sources = enumerate(pool.sources(vectors.encoded))
        list(engine.stream("score", _score_part, sources, fitted, total=len(pool.parts)))
    results = []
    for scorer, own in zip(scorers, fitted, strict=True):
        with clock.timing(scorer.name):
            found = own.finish(engine, len(pool.parts))
        record = {
            "name": scorer.name,
            "columns": list(scorer.columns),
            "settings": scorer.settings(scoring),
            "vector_settings": vectors.settings,
        }
        results.append(Result(record | vectors.describe() | found, _Stored(own, scorer.schema)))
    return results


def _score_part(job: tuple[int, ListedPart], scorers: list[FittedScorer]) -> None:
    """Store a part's columns for each scorer that lacks them.

    It keeps to one thread, so that its bits do not depend on the engine.
    """
    number, source = job
    label = f"{number:08d}.score"

    def files(scorer: FittedScorer) -> list[str]:
        return [scorer.work.part(number), *scorer.writes(number)]

    if not (pending := [each for each in scorers if not each.work.is_done(label, files(each))]):
        return
    reuse_freed_memory()
    with threadpool_limits(1), ExitStack() as stack:
        own = [partial(_as_frame, stack.enter_context(each.on_part(number))) for each in pending]
        found = run_scorers(own, PartReader(source, slice(None)), _BATCH_PAIRS)
    for scorer, columns in zip(pending, found, strict=True):
        store = partial(scorer.work.write, number, columns.to_arrow())
        scorer.work.commit(label, store, files(scorer))


def _as_frame(scorer: FittedScorer, batch: LazyBatch) -> pl.DataFrame:
    return pl.DataFrame(dict(scorer(batch)), nan_to_null=True)
