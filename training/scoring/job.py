"""`equipoise score`."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from equipoise.core.compiled import Array, offsets_of
from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.execution.start import start_engine
from equipoise.core.files import storage
from equipoise.core.output.stage import Stage, random_stream
from equipoise.core.progress import Stopwatch
from equipoise.pipeline import layout
from equipoise.pipeline.pools.opening import OpenPool, changed_image, is_sighting
from equipoise.training.config import ScoreConfig
from equipoise.training.scoring import tasks
from equipoise.training.scoring.nearest import Search
from equipoise.training.scoring.scorer import Scorer

# Heads need a larger sample than banks do. It comes from a bounded number of parts.
_SAMPLE_PAIRS, _SAMPLE_NUMBERS = 65_536, 65_536 * 2048
_PARTS_SAMPLED = 64
_POOR_AGREEMENT = 0.6

Sources = Callable[[], Iterator[tasks.Source]]


@dataclass(frozen=True)
class Scores:
    """A folder of Parquet files with a row for each pair. `manifest` is its `_scores.json`."""

    path: str
    manifest: dict[str, Any]


def score(config: ScoreConfig) -> Scores:
    """Give each pair its `cosine`, `alignment`, `density` and `nearest`. It resumes."""
    out = storage.absolute(config.out)
    pool, encoders = OpenPool(config.pool, config, out), _identities(config)
    if pool.run:
        raise InputError(f"{pool.run.path} is a run without shards. Score its pool instead.")
    options = config.as_json(operational=False)
    job = {**options, "pool": pool.digest}
    job |= {f"{tower}_encoder": each.fingerprint for tower, each in encoders.items()}
    with layout.SCORES.claim(out, job, config.overwrite, changed_image(out)) as folder:
        if not (folder.is_finished and _is_whole(out)):
            # Encoding is slow for its bytes, and only Ray finds the GPUs.
            uses_ray = encoders and config.engine == "auto"
            with start_engine(
                replace(config, engine="ray") if uses_ray else config, pool.size
            ) as engine:
                engine.check_reach(pool.ends, out)
                found = _score(engine, config, pool, encoders, Stage(out, digest_of(job)))
            folder.finish({"options": options, **found})
        folder.remove_work(keep=is_sighting)
    return Scores(out, layout.SCORES.open(out))


def _score(
    engine: Engine, config: ScoreConfig, pool: OpenPool, encoders: dict[Any, Any], root: Stage
) -> dict[str, Any]:
    clock = Stopwatch()
    with clock.timing("read"):
        parts = pool.parts(engine, root.then("plan"), config.vectors, can_encode=bool(encoders))
        if encoders and parts[0].towers:
            raise InputError(
                "The pool has vectors and no images to encode. Leave out the encoders."
            )
        sources: Sources = parts.__iter__
        if encoders:
            sources, encoders = _encoded(engine, config, parts, encoders, root)
        stage = root.then("score", [each.cache_key for each in encoders.values()])
        counts = stage.commit_each(engine, "count", tasks.count_pairs, sources(), total=len(parts))
        sizes, usable, with_uids = np.array(counts).T
        first_rows = offsets_of(sizes)[:-1].tolist()
    with clock.timing("fit"):
        size = min(_SAMPLE_PAIRS, _SAMPLE_NUMBERS // (sum(parts[0].widths) or 1))
        shares = _sample_shares(usable, size, config.seed)
        jobs = [
            each for each in zip(sources(), first_rows, shares.tolist(), strict=True) if each[2]
        ]
        urls = [stage.part(number, "sample") for number in range(len(jobs))]
        stage.commit_each(
            engine,
            "sample",
            tasks.draw_sample,
            jobs,
            stage,
            config.seed,
            writes=lambda at: [urls[at]],
        )
        ((scorer, cells),) = engine.map("fit", tasks.fit_scorer, [urls], config, int(usable.sum()))
        search = Search.plan(stage, cells, sizes) if cells else None
    with clock.timing("score"):
        results = stage.commit_each(
            engine,
            "score",
            tasks.score_block,
            zip(sources(), first_rows, strict=True),
            *(stage, scorer, search),
            writes=lambda at: [stage.part(at, "arrow"), *(search.outboxes(at) if search else ())],
            total=len(parts),
        )
    with clock.timing("nearest"):
        if search:
            search.run(engine)
    with clock.timing("write"):
        stage.commit_each(
            engine,
            "write",
            tasks.write_scores,
            range(len(parts)),
            *(stage, search, bool(with_uids.any())),
            writes=lambda number: [f"{root.out}/{layout.scores_file(number)}"],
        )
    read, dropped = int(sizes.sum()), sum(map(Counter, results), Counter[str]())
    if dropped.total() > config.max_skipped * read:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.most_common())
        raise InputError(
            f"{dropped.total():,} of {read:,} pairs cannot be scored ({reasons}); the column "
            f"`dropped` in {root.out} marks them. Check the pool, or raise --max-skipped."
        )
    return {
        **{f"{tower}_encoder": each.as_json() for tower, each in encoders.items()},
        "files": len(parts),
        "counts": {
            "read": read,
            "scored": read - dropped.total(),
            "dropped": dict(sorted(dropped.items())),
        },
        "vectors": [tower.name for tower in next(iter(parts[0].towers.values()), ())],
        **_describe(scorer),
        "timings": clock.seconds,
    }


def _sample_shares(usable: Array, size: int, seed: int) -> Array:
    rng = random_stream(seed, "parts")
    order = rng.permutation(len(usable))
    order = order[: max(_PARTS_SAMPLED, np.searchsorted(np.cumsum(usable[order]), size) + 1)]
    shares = np.zeros_like(usable)
    shares[order] = rng.multivariate_hypergeometric(usable[order], min(size, usable[order].sum()))
    return shares


def _describe(scorer: Scorer) -> dict[str, Any]:
    agreement = scorer.agreement
    warning = (
        f"An image is nearer its own caption than another only {agreement:.0%} of the time, so "
        "`cosine` and `alignment` say little. Check that the vectors are in the table's order."
    )
    return {
        "heads": "fit" if scorer.spaces[0].heads else "none",
        "scale": scorer.spaces[0].bank.for_images.scale,
        "agreement": agreement,
        "warnings": [warning] * (agreement < _POOR_AGREEMENT),
    }


def _is_whole(out: str) -> bool:
    names = map(layout.scores_file, range(layout.SCORES.open(out)["files"]))
    return {f"{out}/{name}" for name in names} <= {
        file.url for file in storage.walk(out) if file.size
    }


def _identities(config: ScoreConfig) -> dict[Any, Any]:
    """Only encoding needs torch."""
    if not (config.image_encoder and config.text_encoder):
        return {}
    from equipoise.training.encoders.loading import load_encoder

    image, text = (
        load_encoder(config.image_encoder, "image"),
        load_encoder(config.text_encoder, "text"),
    )
    return {"image": image.identity, "text": text.identity}


def _encoded(
    engine: Engine, config: ScoreConfig, parts: list[Any], encoders: dict[Any, Any], root: Stage
) -> tuple[Sources, dict[Any, Any]]:
    from equipoise.training.embedding.cache import cache_folder
    from equipoise.training.embedding.filling import Filling

    cache = cache_folder(config.cache, root.out)
    filling = Filling(engine, config, encoders, root.then("features").folder, cache)
    listings = filling.fill(parts)
    return lambda: filling.locate(listings), filling.encoders
