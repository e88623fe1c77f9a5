"""Runs the user's scorers over the pool, in chunks, on workers that last for the whole pass."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass
from functools import partial

import polars as pl

from equipoise.core.execution.engine import Engine
from equipoise.core.execution.start import start_worker_engine
from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import log, progress
from equipoise.pipeline.scoring.reader import ListedPart, NotEncodedError, PartReader
from equipoise.pipeline.scoring.request import Result, Scoring
from equipoise.pipeline.scoring.running import DROPPED, run_scorers
from equipoise.pipeline.scoring.user.columns import DTYPES, ColumnKinds
from equipoise.pipeline.scoring.user.scorer import UserScorer

# A chunk is what a worker takes at once, and what an interrupted job loses. A pool of few parts is
# cut into about this many, so that a slow scorer still occupies every worker and shows progress.
_LEAST_CHUNKS = 64

# Is told the columns that a scorer turns out to have, and raises if another scorer has one too.
ClaimColumns = Callable[[UserScorer, list[str]], None]


@dataclass(frozen=True)
class _Chunk:
    number: int
    source: ListedPart
    # Among the usable pairs of the part.
    span: range


@dataclass(frozen=True)
class _StoredChunks:
    work: WorkFolder
    # By part, the numbers of its chunks.
    chunks: list[range]
    kinds: dict[str, str]

    def read(self, part: int) -> pl.DataFrame:
        schema = {DROPPED: pl.String(), **{name: DTYPES[kind] for name, kind in self.kinds.items()}}
        stored = (pl.DataFrame(self.work.read(number)) for number in self.chunks[part])
        return pl.concat([pl.DataFrame(schema=schema), *stored], how="diagonal_relaxed")


def run_users(scoring: Scoring, scorers: list[UserScorer], claim: ClaimColumns) -> list[Result]:
    """Run the scorers. Those that need alike workers and batches share a pass, and its decoding."""
    passes: dict[tuple[int, int], list[UserScorer]] = {}
    for each in scorers:
        passes.setdefault((each.num_gpus, each.batch_size), []).append(each)
    results: dict[UserScorer, Result] = {}
    for together in passes.values():
        # Only running a scorer shows which vectors it uses. They are encoded, and it starts again.
        while isinstance(found := _run_pass(scoring, together, claim), NotEncodedError):
            scoring.vectors.require([found.tower], scoring.root)
        results |= zip(together, found, strict=True)
    return [results[each] for each in scorers]


def _run_pass(
    scoring: Scoring, scorers: list[UserScorer], claim: ClaimColumns
) -> list[Result] | NotEncodedError:
    """Return the results, or else which vectors must be encoded first."""
    pool, vectors, config = scoring.pool, scoring.vectors, scoring.config
    available = vectors.describe() if vectors.own or vectors.encoded else None
    folders = [scoring.root.then("score", each.settings(scoring), available) for each in scorers]
    spans = [_spans(size, len(pool.parts), scorers[0].batch_size) for size in pool.usable]
    kinds, uses_vectors = [ColumnKinds(each.name) for each in scorers], [False] * len(scorers)
    with _start_engine(scoring, scorers[0]) as engine:
        workers = engine.plan_workers(_device(scoring, scorers[0]), config.workers)
        if scorers[0].num_gpus and not workers.gpus and not engine.is_local:
            log.info("%s asks for a GPU, and runs on CPUs since there is none", scorers[0].name)
        chunks = _chunks(pool.sources(vectors.encoded), spans)
        with (
            progress("scoring", int(pool.usable.sum()), "pair") as advance,
            closing(engine.on_actors(workers, _Worker, chunks, scorers, folders)) as finished,
        ):
            for chunk, records in finished:
                if isinstance(records, NotEncodedError):
                    return records
                for at, record in enumerate(records):
                    kinds[at] = kinds[at].adding(record["kinds"], record["first_key"])
                    uses_vectors[at] |= record["uses_vectors"]
                    claim(scorers[at], list(kinds[at].kinds or ()))
                advance(len(chunk.span))
    numbers, results = _numbers(spans), []
    for scorer, work, own, has_vectors in zip(scorers, folders, kinds, uses_vectors, strict=True):
        record = {"name": scorer.name, "columns": list(own.kinds or ())}
        record["code_as_left"] = scorer.code_as_left()
        used = {"vector_settings": vectors.settings, **vectors.describe()} if has_vectors else {}
        stored = _StoredChunks(work, numbers, own.kinds or {})
        results.append(Result({**record, "settings": scorer.settings(scoring), **used}, stored))
    return results


def _device(scoring: Scoring, scorer: UserScorer) -> str:
    return scoring.config.device if scorer.num_gpus else "cpu"


def _start_engine(scoring: Scoring, scorer: UserScorer) -> AbstractContextManager[Engine]:
    """Only Ray finds the GPUs, and gives each worker its own."""
    if _device(scoring, scorer) == "cpu":
        return nullcontext(scoring.engine)
    return start_worker_engine(scoring.config, needs_ray=True)


def _spans(pairs: int, parts: int, batch_size: int) -> list[range]:
    """Cut a part's usable pairs into chunks of whole batches."""
    batches, chunks = -(-pairs // batch_size), -(-_LEAST_CHUNKS // parts)
    size = max(1, -(-batches // chunks)) * batch_size
    return [range(start, min(start + size, pairs)) for start in range(0, pairs, size)]


def _numbers(spans: list[list[range]]) -> list[range]:
    numbers = [range(0)]
    for own in spans:
        numbers.append(range(numbers[-1].stop, numbers[-1].stop + len(own)))
    return numbers[1:]


def _chunks(sources: Iterator[ListedPart], spans: list[list[range]]) -> Iterator[_Chunk]:
    for source, own, numbers in zip(sources, spans, _numbers(spans), strict=True):
        yield from (_Chunk(number, source, span) for number, span in zip(numbers, own, strict=True))


class _Worker:
    """Stores the columns of chunks. Threads may share one."""

    def __init__(self, scorers: list[UserScorer], folders: list[WorkFolder]) -> None:
        reuse_freed_memory()
        self._folders = dict(zip(scorers, folders, strict=True))

    def run(self, chunk: _Chunk) -> list[Record] | NotEncodedError:
        """Return a record for each scorer, or else which vectors must be encoded first."""
        label = f"{chunk.number:08d}.score"
        files = {each: [work.part(chunk.number)] for each, work in self._folders.items()}
        pending = [e for e, work in self._folders.items() if not work.is_done(label, files[e])]
        try:
            found = dict(zip(pending, _score(chunk, pending), strict=True)) if pending else {}
        except NotEncodedError as error:
            return NotEncodedError(error.tower)

        def store(scorer: UserScorer) -> Record:
            columns, record = found[scorer]
            self._folders[scorer].write(chunk.number, columns.to_arrow())
            return record

        return [
            work.commit(label, partial(store, each), files[each])
            for each, work in self._folders.items()
        ]


def _score(chunk: _Chunk, scorers: list[UserScorer]) -> list[tuple[pl.DataFrame, Record]]:
    reader = PartReader(chunk.source, slice(chunk.span.start, chunk.span.stop))
    with ExitStack() as stack:
        calls = [stack.enter_context(each.borrowed()) for each in scorers]
        tables = run_scorers(calls, reader, scorers[0].batch_size)
    first_key = reader.pairs["key"][0].as_py()
    records = (
        {"kinds": each.columns.kinds, "first_key": first_key, "uses_vectors": each.uses_vectors}
        for each in calls
    )
    return list(zip(tables, records, strict=True))
