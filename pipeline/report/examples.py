"""The keywords that curation changed most, with a few real captions for each."""

from typing import Any

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.execution.engine import Engine
from equipoise.pipeline.report.pictures import shortened
from equipoise.pipeline.stages.match.joint import Blocks
from equipoise.pipeline.stages.pairs import Pairs

_KEYWORDS_SHOWN = 12
# Added to both sides of a ratio, so that a rare keyword's luck in the draw does not top the list.
_PRIOR_COUNT = 10
_CAPTIONS_PER_KEYWORD = 2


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
