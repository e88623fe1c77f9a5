"""The `score` job: read or encode the vectors, fit a scorer on a sample, and score every pair."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from equipoise.core.compiled import Array, offsets_of
from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.execution.start import LOCAL_BYTES, start_engine, start_worker_engine
from equipoise.core.files import storage
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.core.progress import Stopwatch
from equipoise.pipeline import layout
from equipoise.pipeline.pools.opening import OpenPool, is_version_record
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.scoring import tasks
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.encoder import PoolEncoder, load_pool_encoder
from equipoise.pipeline.scoring.nearest import NearestSearch
from equipoise.pipeline.scoring.scorer import SCORER_VERSION, Scorer

# Heads need a larger sample than banks do. It comes from a bounded number of parts.
_SAMPLE_PAIRS, _SAMPLE_NUMBERS = 65_536, 65_536 * 2048
_PARTS_SAMPLED = 64
_POOR_AGREEMENT = 0.6

# Goes through the parts anew on each call, since the locations of their vectors take much memory.
Sources = Callable[[], Iterator[tasks.Source]]


@dataclass(frozen=True)
class Scores:
    """A folder of Parquet files with a row for each pair. `manifest` is its `_scores.json`."""

    path: str
    manifest: dict[str, Any]


def score(config: ScoreConfig) -> Scores:
    """Give each pair its `cosine`, `alignment`, `density` and `nearest`.

    Called again, it finishes whatever is left to do. Raises `InputError` for bad input or options,
    and `JobError` when storage fails.
    """
    out = storage.absolute(config.out)
    pool = OpenPool(config.pool, config, out)
    if pool.run:
        raise InputError(f"{pool.run.path} is a run without shards. Score its pool instead.")
    encoder = load_pool_encoder(config) if config.asks_to_encode else None
    options = config.as_json(operational=False)
    # Left out where unused, so that a folder from before they existed is still this job's.
    unused = {name for name in ("model", "image_size", "key") if options[name] is None}
    job = {name: value for name, value in options.items() if name not in unused}
    job |= {"pool": pool.digest, **(encoder.fingerprints() if encoder else {})}
    with layout.SCORES.claim(out, job, config.overwrite, pool.changed_image(out)) as folder:
        if not (folder.is_finished and _is_whole(out)):
            found = _run(config, pool, encoder, WorkFolder(out, digest_of(job)))
            folder.finish({"options": options, **found})
        folder.remove_work(keep=is_version_record)
    return Scores(out, layout.SCORES.open(out))


def _run(
    config: ScoreConfig, pool: OpenPool, encoder: PoolEncoder | None, root: WorkFolder
) -> Record:
    """Cut the pool into parts and score them. Images without vectors get the default model."""
    clock = Stopwatch()
    start_for_encoding = partial(
        start_worker_engine, config, needs_ray=pool.size >= LOCAL_BYTES, at_once=config.workers
    )
    with start_for_encoding() if encoder else start_engine(config, pool.size) as engine:
        engine.check_reach(pool.ends, root.out)
        with clock.timing("plan"):
            parts = pool.parts(
                engine, root.then("plan"), config.vectors, prefer_images=bool(encoder)
            )
        if encoder and parts[0].towers:
            raise InputError(
                "The pool has vectors and no images to encode. Leave out --model, the encoders "
                "and --image-size."
            )
        if encoder or parts[0].towers:
            return _score(engine, config, parts, encoder, root, clock)
        with start_for_encoding() as engine:
            return _score(engine, config, parts, load_pool_encoder(config), root, clock)


def _score(
    engine: Engine,
    config: ScoreConfig,
    parts: list[Part],
    encoder: PoolEncoder | None,
    root: WorkFolder,
    clock: Stopwatch,
) -> Record:
    """Run the job's phases, and return what the manifest says about them."""
    with clock.timing("read"):
        sources: Sources = parts.__iter__
        if encoder:
            sources = encoder.encode(engine, parts, root.then("features"))
        encoders = encoder.describe() if encoder else {}
        work = root.then("score", encoders, SCORER_VERSION)
        counts = work.commit_each(engine, "count", tasks.count_pairs, sources(), total=len(parts))
        sizes, usable, with_uids = np.array(counts).T
        first_rows = offsets_of(sizes)[:-1].tolist()
    with clock.timing("fit"):
        size = min(_SAMPLE_PAIRS, _SAMPLE_NUMBERS // (sum(parts[0].widths) or 1))
        shares = _sample_shares(usable, size, config.seed).tolist()
        draws = [each for each in zip(sources(), first_rows, shares, strict=True) if each[2]]
        work.commit_each(
            engine,
            "sample",
            tasks.draw_sample,
            draws,
            work,
            config.seed,
            writes=work.parts("sample"),
        )
        urls = [work.part(number, "sample") for number in range(len(draws))]
        is_one_model = bool(encoder and encoder.is_one_model)
        ((scorer, cells),) = engine.map(
            "fit", tasks.fit_scorer, [urls], config, int(usable.sum()), is_one_model
        )
        search = NearestSearch.plan(work, cells, sizes) if cells else None
    with clock.timing("score"):
        results = work.commit_each(
            engine,
            "score",
            tasks.score_part,
            zip(sources(), first_rows, strict=True),
            work,
            scorer,
            search,
            writes=lambda at: [work.part(at), *(search.outboxes(at) if search else ())],
            total=len(parts),
        )
    with clock.timing("nearest"):
        if search:
            search.run(engine)
    with clock.timing("write"):
        work.commit_range(
            engine,
            "write",
            tasks.write_scores,
            len(parts),
            work,
            search,
            bool(with_uids.any()),
            writes=lambda number: [f"{root.out}/{layout.scores_file(number)}"],
        )
    return {
        **encoders,
        "files": len(parts),
        "counts": _counts(int(sizes.sum()), results, config.max_skipped, root.out),
        "vectors": [tower.name for tower in next(iter(parts[0].towers.values()), ())],
        "heads": "fit" if scorer.spaces[0].heads else "none",
        "scale": scorer.spaces[0].bank.for_images.scale,
        "agreement": scorer.agreement,
        "warnings": list(_warnings(scorer, was_encoded=bool(encoder))),
        "timings": clock.seconds,
    }


def _counts(read: int, by_part: list[dict[str, int]], max_skipped: float, out: str) -> Record:
    """Add up the pairs that got no scores, and refuse a job that has too many of them."""
    dropped = sum(map(Counter, by_part), Counter[str]())
    if dropped.total() > max_skipped * read:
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


def _sample_shares(usable: Array, size: int, seed: int) -> Array:
    """Choose how many pairs each part gives to the sample."""
    rng = random_stream(seed, "parts")
    order = rng.permutation(len(usable))
    order = order[: max(_PARTS_SAMPLED, np.searchsorted(np.cumsum(usable[order]), size) + 1)]
    shares = np.zeros_like(usable)
    shares[order] = rng.multivariate_hypergeometric(usable[order], min(size, usable[order].sum()))
    return shares


def _warnings(scorer: Scorer, was_encoded: bool) -> Iterator[str]:
    """Yield the reasons to doubt the scores."""
    if scorer.agreement < _POOR_AGREEMENT:
        cause = (
            "the encoders do not suit this pool"
            if was_encoded
            else "the vectors are not in the table's order"
        )
        yield (
            f"An image is nearer its own caption than another only {scorer.agreement:.0%} of the "
            f"time, where chance gives 50%. Either most captions are wrong, or {cause}."
        )
    if scorer.sample_size < scorer.pairs_needed:
        yield (
            f"Heads were fitted on only {scorer.sample_size:,} pairs, and these vectors need about "
            f"{scorer.pairs_needed:,}. `alignment` will take many good captions for wrong ones. "
            "Score more pairs, or score the images with one image-text model (see --model)."
        )


def _is_whole(out: str) -> bool:
    names = map(layout.scores_file, range(layout.SCORES.open(out)["files"]))
    return {f"{out}/{name}" for name in names} <= {
        file.url for file in storage.walk(out) if file.size
    }
