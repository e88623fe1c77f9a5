"""The `score` job: run the scorers that the output lacks, and store their columns by its own."""

from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.execution.start import LOCAL_BYTES, start_engine, start_worker_engine
from equipoise.core.files import storage
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import Stopwatch, log
from equipoise.pipeline import layout
from equipoise.pipeline.pools.opening import OpenPool, is_version_record
from equipoise.pipeline.scoring.builtin.label import Label
from equipoise.pipeline.scoring.builtin.like import Like
from equipoise.pipeline.scoring.builtin.nearest import Nearest
from equipoise.pipeline.scoring.builtin.pairs import PairScores
from equipoise.pipeline.scoring.builtin.scorer import BuiltinScorer, run_builtin
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.folder import ScoresFolder, choose_work
from equipoise.pipeline.scoring.names import check_no_clash
from equipoise.pipeline.scoring.request import Request, Result, Scoring
from equipoise.pipeline.scoring.tables import write_tables
from equipoise.pipeline.scoring.user.scorer import UserScorer
from equipoise.pipeline.scoring.user.workers import run_users
from equipoise.pipeline.scoring.vector_source import VectorSource

_BY_NAME: dict[str, type[BuiltinScorer]] = {"pairs": PairScores, "nearest": Nearest}


@dataclass(frozen=True)
class Scores:
    """A finished folder of scores, as `score` returns it.

    Attributes:
        path: The folder or URL. Its Parquet files have a row for each pair, in pool order.
        manifest: The contents of its `_scores.json`, such as the `columns`, `counts` and
            `warnings`.
    """

    path: str
    manifest: dict[str, Any]


def score(config: ScoreConfig) -> Scores:
    """Run scorers on every pair of a pool, and write their columns to `config.out`.

    The default scorers write `cosine`, `alignment`, `density` and `nearest`. Called again on the
    same pool, it computes only the columns that the folder lacks.

    Returns:
        The finished scores. Give their `path` to `CurateConfig` as `scores`.

    Raises:
        InputError: If the input or the options are bad, a scorer raises an exception, or more than
            `config.max_skipped` of the pairs cannot be scored.
        JobError: If storage or the cluster fails. Call the function again to resume.
    """
    out, clock, requests = storage.absolute(config.out), Stopwatch(), _requests(config)
    pool = OpenPool(config.pool, config, out, needs_captions=config.needs_captions)
    if pool.run:
        raise InputError(f"{pool.run.path} is a run without shards. Score its pool instead.")
    folder = ScoresFolder(out, config, pool.digest, pool.changed_image(out))
    with folder.claim(config.overwrite), _start_engine(config, pool.size) as engine:
        engine.check_reach(pool.ends, out)
        root = WorkFolder(out, digest_of(folder.job))
        with clock.timing("plan"):
            parts = pool.parts(
                engine,
                root.then("plan"),
                config.vectors,
                prefer_images=config.encodes_the_pool,
                needs_vectors=config.needs_captions,
            )
        vectors = VectorSource(config, parts, is_large=pool.size >= LOCAL_BYTES)
        _update(folder, Scoring(config, engine, parts, vectors, root), requests, clock)
        folder.remove_work(keep=is_version_record)
    return Scores(out, layout.SCORES.open(out))


def _requests(config: ScoreConfig) -> list[Request]:
    """Load the scorers that the options name, with their prompts."""
    requests: list[Request] = [
        _BY_NAME[each]() if isinstance(each, str) and each in _BY_NAME else UserScorer(each)
        for each in config.scorers
    ]
    if config.like:
        requests.append(Like(config.like))
    requests += [Label(*each, config.encoding) for each in config.labels]
    check_no_clash((each.name, each.columns) for each in requests)
    return requests


def _start_engine(config: ScoreConfig, size: int) -> AbstractContextManager[Engine]:
    """A job that runs a model or the user's code is slow however small its pool is."""
    if config.asks_to_encode or config.scorer:
        return start_worker_engine(config, needs_ray=size >= LOCAL_BYTES, at_once=config.workers)
    return start_engine(config, size)


def _update(
    folder: ScoresFolder, scoring: Scoring, requests: list[Request], clock: Stopwatch
) -> None:
    """Bring the folder's tables and manifest up to date with the requests."""
    config, stored = scoring.config, folder.stored()
    before = stored["scorers"] if stored and stored["files"] == len(scoring.parts) else []
    to_run, kept = choose_work(scoring, requests, before)
    if to_run and not config.scorer and not scoring.has_captions:
        log.warning("The pool has no captions, so it gets no `alignment` and other pair scores.")
        to_run = [each for each in to_run if each.name not in _BY_NAME]
    if folder.is_finished and not to_run and len(kept) == len(before):
        log.info("%s is already complete", folder.url)
        return
    results = _run(scoring, to_run, kept, clock)
    kept = [each for each in kept if not any(_replaces(own.record, each) for own in results)]
    with clock.timing("write"):
        folder.reopen(stored, kept)
        dropped = write_tables(scoring.engine, scoring.pool, kept, results)
    summary = {
        "options": config.as_json(operational=False),
        "files": len(scoring.parts),
        "counts": _counts(int(scoring.pool.sizes.sum()), dropped, config, folder.url),
        "timings": clock.seconds,
    }
    folder.finish_with([*kept, *(each.record for each in results)], summary)


def _run(
    scoring: Scoring, requests: list[Request], kept: list[Record], clock: Stopwatch
) -> list[Result]:
    """Run the user's scorers first, since a mistake in one should show before hours of encoding."""
    columns = {each: list(each.columns) for each in requests}

    def claim(request: Request, names: list[str]) -> None:
        columns[request] = names
        running = [{"name": each.name, "columns": own} for each, own in columns.items()]
        staying = [old for old in kept if not any(_replaces(new, old) for new in running)]
        check_no_clash((each["name"], each["columns"]) for each in (*staying, *running))

    for each in requests:
        claim(each, columns[each])
    results: dict[Request, Result] = {}
    if users := [each for each in requests if isinstance(each, UserScorer)]:
        with clock.timing("scorers"):
            results |= zip(users, run_users(scoring, users, claim), strict=True)
    if builtin := [each for each in requests if isinstance(each, BuiltinScorer)]:
        results |= zip(builtin, run_builtin(scoring, builtin, clock), strict=True)
    return [results[each] for each in requests]


def _replaces(new: Record, old: Record) -> bool:
    """Check whether a callable is a new version of a stored one, and not just its namesake."""
    return bool(new["name"] == old["name"] and set(new["columns"]) & set(old["columns"]))


def _counts(read: int, dropped: Counter[str], config: ScoreConfig, out: str) -> Record:
    """Add up the pairs that got no scores, and refuse a job that has too many of them."""
    # A decoder's crash is among the bad images, and --skip-bad promises to get past it.
    counted = dropped.total() - dropped["bad_image"] * config.skip_bad
    if counted > config.max_skipped * read or dropped.total() == read:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.most_common())
        raise InputError(
            f"{dropped.total():,} of {read:,} pairs cannot be scored ({reasons}); the column "
            f"`dropped` in {out} marks them. Check the pool, or raise --max-skipped."
        )
    return {
        "read": read,
        "scored": read - dropped.total(),
        "dropped": dict(sorted(dropped.items())),
    }
