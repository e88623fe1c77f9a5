"""Writes `report/samples`: one row for every pair that was read, with what became of it."""

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.files.text import storable
from equipoise.core.output.stage import Stage
from equipoise.pipeline.balancing.block import Block
from equipoise.pipeline.layout import samples_file
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.balance import read_weights
from equipoise.pipeline.stages.joint import Blocks
from equipoise.pipeline.stages.plan import Plan
from equipoise.pipeline.stages.sample import read_draw
from equipoise.pipeline.stages.scan import Scan

_DICTIONARY_ENCODED = ("source", "keywords.list.element", "copies", "dropped")


def write_samples_table(
    engine: Engine,
    drawn: Stage,
    plan: Plan,
    scan: Scan,
    blocks: Blocks,
    weights: Stage,
    keywords: pl.Series,
) -> None:
    sources = [[piece.file.url for piece in partition] for partition in plan.partitions]
    drawn.commit_each(
        engine,
        "report",
        _write,
        sources,
        *(scan, blocks, weights, drawn, keywords.to_arrow()),
        writes=lambda number: [f"{drawn.out}/{samples_file(number)}"],
    )


def _write(
    number: int,
    sources: list[str],
    scan: Scan,
    blocks: Blocks,
    weights: Stage,
    drawn: Stage,
    keywords: pa.Array,
) -> None:
    pairs = scan.read(number, ["piece", "key", "caption"])
    copies, reasons = read_draw(drawn, number)
    names = pa.array([storable(url) for url in sources])
    distinct = names.dictionary_encode()
    source = distinct.indices.to_numpy()[pairs["piece"].to_numpy()]
    dropped = pa.array(reasons.astype(np.int32) - 1, mask=reasons == Reason.NONE)
    table = pa.table(
        {
            "source": pa.DictionaryArray.from_arrays(source, distinct.dictionary),
            "key": pairs["key"],
            "caption": pairs["caption"],
            "keywords": _spelled_out(blocks.read(number)[0], keywords),
            "weight": read_weights(weights, number),
            "copies": copies,
            "dropped": pa.DictionaryArray.from_arrays(dropped, [each.label for each in Reason][1:]),
        }
    )
    arrow.write_parquet(f"{drawn.out}/{samples_file(number)}", table, _DICTIONARY_ENCODED)


def _spelled_out(block: Block, keywords: pa.Array) -> pa.Array:
    """Lists over a dictionary of just the keywords in use, so no string is copied per match."""
    in_use = np.zeros(block.keywords, np.bool_)
    in_use[block.indices] = True
    codes = (np.cumsum(in_use, dtype=np.int32) - 1)[block.indices]
    words = pa.DictionaryArray.from_arrays(
        codes, keywords.filter(in_use).cast(pa.string()), safe=False
    )
    return pa.LargeListArray.from_arrays(block.indptr, words)
