"""A few real captions and pictures, to set beside the report's numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.report.outcome import Outcome
from equipoise.pipeline.report.pictures import Picture, pictures_of, shortened
from equipoise.pipeline.stages.annotate.columns import PairColumns
from equipoise.pipeline.stages.match.joint import Blocks
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.plan import Partition
from equipoise.pipeline.stages.weigh.sample import read_copies

_KEYWORDS_SHOWN = 12
# Added to both sides of a ratio, so that a rare keyword's luck in the draw does not top the list.
_PRIOR_COUNT = 10
_CAPTIONS_PER_KEYWORD = 2
_PICTURES = 12


def most_changed(
    engine: Engine, keywords: pl.DataFrame, pairs: Pairs, blocks: Blocks
) -> dict[str, list[dict[str, Any]]]:
    """Find the keywords whose share fell and rose most, each with some of its captions."""
    seen = keywords.with_row_index("id").filter(pl.col("count") > 0)
    unchanged = pl.col("observed") * pl.col("curated_count").sum()
    change = (pl.col("curated_count") + _PRIOR_COUNT) / (unchanged + _PRIOR_COUNT)
    seen = seen.with_columns(factor=pl.col("curated") / pl.col("observed"), change=change)
    thinned = seen.filter(pl.col("factor") < 1).bottom_k(_KEYWORDS_SHOWN, by=["change", "id"])
    boosted = seen.filter(pl.col("factor") > 1).top_k(_KEYWORDS_SHOWN, by=["change", "id"])
    chosen = {
        "thinned": thinned.sort("factor", "id").to_dicts(),
        "boosted": boosted.sort("factor", "id", descending=True).to_dicts(),
    }
    captions: dict[int, list[str]] = {row["id"]: [] for rows in chosen.values() for row in rows}
    # Waves that double in size stop soon for common keywords, and still find rare ones.
    start, width = 0, 2
    while start < blocks.count and (wanted := [id for id, found in captions.items() if not found]):
        wave = range(start, min(start + width, blocks.count))
        for found in engine.map("examples", _captions_of, wave, pairs, blocks, np.array(wanted)):
            for id, caption in found:
                captions[id] = [*captions[id], caption][:_CAPTIONS_PER_KEYWORD]
        start, width = wave.stop, 2 * width
    return {
        name: [{**row, "captions": captions[row["id"]]} for row in rows]
        for name, rows in chosen.items()
    }


def _captions_of(number: int, pairs: Pairs, blocks: Blocks, wanted: Array) -> list[tuple[int, str]]:
    block = blocks.read(number)
    is_wanted = np.zeros(block.keywords, np.bool_)
    is_wanted[wanted] = True
    entries = np.flatnonzero(is_wanted[block.indices])
    ids = block.indices[entries]
    chosen = np.concatenate([_spread(entries[ids == id], _CAPTIONS_PER_KEYWORD) for id in wanted])
    if not len(chosen):
        return []
    rows = np.searchsorted(block.indptr, chosen, "right") - 1
    captions = pairs.read(number, ["caption"])["caption"].take(rows).to_pylist()
    return list(zip(block.indices[chosen].tolist(), map(shortened, captions), strict=True))


def _spread(items: Array, count: int) -> Array:
    return items[len(items) // (2 * count) :: max(1, len(items) // count)][:count]


@dataclass(frozen=True)
class _Task:
    pairs: Pairs
    options: ReadOptions
    columns: PairColumns | None
    draw: WorkFolder
    seed: int


def pictures(engine: Engine, outcome: Outcome, seed: int) -> dict[str, list[Picture]]:
    """Pick pictures of kept and dropped pairs, and of those with the highest and lowest weights.

    They come from one piece of the pool only, since a remote table must be fetched whole.
    """
    plan, found = outcome.plan, []
    if plan.has_images:
        number = int(outcome.drawn.copies.argmax())
        task = _Task(outcome.pairs, plan.options, outcome.columns, outcome.drawn.work, seed)
        (found,) = engine.map("pictures", _pictures, [number], plan.partitions[number], task)
    names = ("kept", "dropped", "highest", "lowest")
    return {name: [] for name in names} | dict(zip(names, found, strict=False))


def _pictures(number: int, pieces: Partition, task: _Task) -> list[list[Picture]]:
    pairs, copies = task.pairs.read(number), read_copies(task.draw, number)
    reasons, labels = pairs["reason"].to_numpy(), task.pairs.known_reasons.labels
    piece_of, items = pairs["piece"].to_numpy(), pairs["item"].to_numpy()
    usable = (piece_of == piece_of[copies.argmax()]) & ~np.isin(
        reasons, [Reason.DAMAGED, Reason.NO_IMAGE]
    )
    rows = random_stream(task.seed, "pictures").permutation(np.flatnonzero(usable))
    rows = rows[np.sort(np.unique(items[rows], return_index=True)[1])]
    # Taking each reason in turn shows the rare ones too.
    turn = pl.Series(reasons[rows]).to_frame("reason").select(pl.int_range(pl.len()).over("reason"))
    rows = rows[np.argsort(turn.to_series().to_numpy(), kind="stable")]
    groups = [np.sort(rows[(copies[rows] > 0) == kept][:_PICTURES]) for kept in (True, False)]
    if task.columns and (own := task.columns.weights(number)) is not None:
        rows = rows[own.is_not_null().to_numpy()[rows]]
        rows = rows[np.argsort(own.to_numpy()[rows], kind="stable")]
        count = min(_PICTURES, len(rows)) // 2
        groups += [rows[::-1][:count], rows[:count]]
    rows = np.unique(np.concatenate(groups))
    found = {
        row: replace(
            each,
            copies=int(copies[row]),
            dropped=labels[reasons[row]] if reasons[row] else None,
        )
        for row, each in zip(rows, pictures_of(pieces, pairs.take(rows), task.options), strict=True)
        if each.jpeg_base64
    }
    return [[found[row] for row in group if row in found] for group in groups]
