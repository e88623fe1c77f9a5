"""The tasks of `score`. Each keeps to one thread, so that its bits do not depend on the engine."""

import io
from collections import Counter
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.core.files import arrow, storage
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline import layout
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.recipe import SCORE_COLUMNS
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.encoder import EncodedPart
from equipoise.pipeline.scoring.nearest import NearestSearch
from equipoise.pipeline.scoring.neighbours import Cells
from equipoise.pipeline.scoring.scorer import Scorer
from equipoise.pipeline.scoring.vectors import PairVectors, PartReader

Source = Part | EncodedPart


def count_pairs(_: int, source: Source) -> list[int]:
    """Count a part's pairs: all of them, the usable ones, and those with a uid."""
    reader = PartReader(source)
    pairs = reader.pairs()
    return [len(pairs), len(reader.usable), pairs["uid"].count()]


def draw_sample(number: int, job: tuple[Source, int, int], work: WorkFolder, seed: int) -> None:
    """Store the vectors of some pairs of one part, chosen at random."""
    source, first_row, size = job
    reader, rng = PartReader(source), random_stream(seed, "sample", first_row)
    chosen = np.sort(rng.choice(len(reader.usable), size, replace=False))
    with storage.atomic_writer(work.part(number, "sample")) as file:
        for batch in reader.batches(first_row, chosen):
            for array in vars(batch).values():
                np.save(file, array)


def fit_scorer(
    urls: list[str], config: ScoreConfig, pairs: int, is_one_model: bool
) -> tuple[Scorer, Cells | None]:
    """Fit the scorer on the stored sample, and the cells for a pool of this many pairs."""
    empty = np.zeros(0, np.int64)
    batches = [batch for url in urls for batch in _stored_batches(url)]
    sample = (
        PairVectors.joined(batches)
        if batches
        else PairVectors(empty, empty, *np.zeros((2, 0, 1), "f"))
    )
    del batches
    sample = sample[random_stream(config.seed, "order").permutation(len(sample))]
    with threadpool_limits(1):
        scorer = Scorer.fit(sample, config, is_one_model)
        head = scorer.density.heads[0]
        return scorer, Cells.fit(sample.images, head, pairs) if config.nearest else None


def _stored_batches(url: str) -> list[PairVectors]:
    content, batches = storage.read_bytes(url), []
    stream = io.BytesIO(content)
    while stream.tell() < len(content):
        batches.append(PairVectors(*(np.load(stream, allow_pickle=False) for _ in range(4))))
    return batches


def score_part(
    number: int,
    job: tuple[Source, int],
    work: WorkFolder,
    scorer: Scorer,
    search: NearestSearch | None,
) -> dict[str, Any]:
    """Store a row of scores for each pair, and count by reason the pairs that have none."""
    source, first_row = job
    reuse_freed_memory()
    pairs = (reader := PartReader(source)).pairs()
    scores = np.full((len(SCORE_COLUMNS), len(pairs)), np.nan, np.float32)
    batches = reader.batches(first_row)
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
    arrow.write_table(work.part(number, "arrow"), table.to_arrow())
    return dict(Counter(table["dropped"].drop_nulls()))


def write_scores(
    number: int, work: WorkFolder, search: NearestSearch | None, has_uids: bool
) -> None:
    """Write one part's scores to the output, with the results of the search for `nearest`."""
    table = pl.DataFrame(arrow.read_table(work.part(number, "arrow")))
    table = table.with_columns(search.completed(number, table)) if search else table.drop("nearest")
    url = f"{work.out}/{layout.scores_file(number)}"
    arrow.write_parquet(url, table if has_uids else table.drop("uid"))
