"""The tasks of `score`. Each keeps to one thread, so that its bits do not depend on the engine."""

import io
from collections import Counter
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.core.files import arrow, storage
from equipoise.core.output.stage import Stage, random_stream
from equipoise.pipeline import layout
from equipoise.pipeline.config import SCORE_COLUMNS
from equipoise.pipeline.pools.part import Part
from equipoise.training.config import ScoreConfig
from equipoise.training.embedding.located import Located
from equipoise.training.scoring.blocks import Batch, Block
from equipoise.training.scoring.nearest import Search
from equipoise.training.scoring.neighbours import Cells
from equipoise.training.scoring.scorer import Scorer

Source = Part | Located


def count_pairs(_: int, source: Source) -> list[int]:
    """All pairs, the usable ones, and those with a uid."""
    block = Block(source)
    pairs = block.pairs()
    return [len(pairs), len(block.usable), pairs["uid"].count()]


def draw_sample(number: int, job: tuple[Source, int, int], stage: Stage, seed: int) -> None:
    source, first_row, size = job
    block, rng = Block(source), random_stream(seed, "sample", first_row)
    chosen = np.sort(rng.choice(len(block.usable), size, replace=False))
    with storage.atomic_writer(stage.part(number, "sample")) as file:
        for batch in block.batches(first_row, chosen):
            for array in vars(batch).values():
                np.save(file, array)


def fit_scorer(urls: list[str], config: ScoreConfig, pairs: int) -> tuple[Scorer, Cells | None]:
    empty = np.zeros(0, np.int64)
    batches = [batch for url in urls for batch in _stored_batches(url)]
    sample = Batch.joined(batches) if batches else Batch(empty, empty, *np.zeros((2, 0, 1), "f"))
    del batches
    sample = sample[random_stream(config.seed, "order").permutation(len(sample))]
    with threadpool_limits(1):
        scorer = Scorer.fit(sample, config)
        head = scorer.density.heads[0]
        return scorer, Cells.fit(sample.images, head, pairs) if config.nearest else None


def _stored_batches(url: str) -> list[Batch]:
    content, batches = storage.read_bytes(url), []
    stream = io.BytesIO(content)
    while stream.tell() < len(content):
        batches.append(Batch(*(np.load(stream, allow_pickle=False) for _ in range(4))))
    return batches


def score_block(
    number: int, job: tuple[Source, int], stage: Stage, scorer: Scorer, search: Search | None
) -> dict[str, Any]:
    """Stores a row for every pair, and returns how many have no scores, by reason."""
    source, first_row = job
    reuse_freed_memory()
    pairs = (block := Block(source)).pairs()
    scores = np.full((len(SCORE_COLUMNS), len(pairs)), np.nan, np.float32)
    batches = block.batches(first_row)
    with threadpool_limits(1):
        for batch in (
            search.sending(number, pairs["key"], batches, scores[-1]) if search else batches
        ):
            scores[:-1, batch.rows - first_row] = scorer.score(batch)
    columns = (
        pl.Series(*each, nan_to_null=True) for each in zip(SCORE_COLUMNS, scores, strict=True)
    )
    unreadable = "bad_vector" if isinstance(source, Part) else "bad_image"
    reason = pl.col("problem").fill_null(
        pl.when(pl.col("cosine").is_null()).then(pl.lit(unreadable))
    )
    table = pairs.with_columns(columns).with_columns(dropped=reason).drop("problem")
    arrow.write_table(stage.part(number, "arrow"), table.to_arrow())
    return dict(Counter(table["dropped"].drop_nulls()))


def write_scores(number: int, _: int, stage: Stage, search: Search | None, has_uids: bool) -> None:
    table = pl.DataFrame(arrow.read_table(stage.part(number, "arrow")))
    table = table.with_columns(search.completed(number, table)) if search else table.drop("nearest")
    url = f"{stage.out}/{layout.scores_file(number)}"
    arrow.write_parquet(url, table if has_uids else table.drop("uid"))
