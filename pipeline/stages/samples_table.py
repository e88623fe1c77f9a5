"""Writes `report/samples`: one row for every pair that was read, with what became of it."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.files.text import storable
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.block import Block
from equipoise.pipeline.layout import samples_file
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.balance import read_weights
from equipoise.pipeline.stages.columns import Columns
from equipoise.pipeline.stages.filters import Filters
from equipoise.pipeline.stages.joint import Blocks
from equipoise.pipeline.stages.languages import Languages
from equipoise.pipeline.stages.outcome import Outcome
from equipoise.pipeline.stages.sample import read_draw

_DICTIONARY_ENCODED = ("source", "keywords.list.element", "copies", "dropped", "language")
_ORIGINALS = {
    Reason.DUPLICATE: {"duplicate_of": "original_key", "duplicate_of_row": "original"},
    Reason.EXCLUDED: {"excluded_by": "original_key"},
}


def write_samples_table(engine: Engine, outcome: Outcome, dedup: str) -> Counter[str]:
    """Returns the copies of each language, if there are languages."""
    keywords = outcome.matches.lists.keywords.to_arrow()
    sources = [[piece.file.url for piece in partition] for partition in outcome.plan.partitions]
    drawn, weights = outcome.drawn.stage, (outcome.balanced.stage, outcome.weighted.stage)
    causes = [Reason.DUPLICATE] * (dedup != "none") + [Reason.EXCLUDED] * bool(outcome.excluded)
    results = drawn.commit_each(
        engine,
        "report",
        _write,
        sources,
        *(outcome.columns, outcome.languages, outcome.blocks, weights, drawn, keywords),
        *(outcome.filters, causes),
        writes=lambda number: [f"{drawn.out}/{samples_file(number)}"],
    )
    return sum(map(Counter, results), Counter())


def _write(
    number: int,
    sources: list[str],
    columns: Columns,
    languages: Languages | None,
    blocks: Blocks,
    weights: tuple[WorkFolder, WorkFolder],
    drawn: WorkFolder,
    keywords: pa.Array,
    filters: Filters,
    causes: list[Reason],
) -> dict[str, int]:
    by_keywords, final = weights
    pairs = columns.scan.read(number, ["piece", "key", "caption"])
    copies, reasons = read_draw(drawn, number)
    names = pa.array([storable(url) for url in sources])
    distinct = names.dictionary_encode()
    source = distinct.indices.to_numpy()[pairs["piece"].to_numpy()]
    dropped = pa.array(reasons.astype(np.int32) - 1, mask=reasons == Reason.NONE)
    # A later reason is listed only where it occurs, so adding one changes no other job's bytes.
    labels = [each.label for each in Reason][1 : int(reasons.max(initial=Reason.NO_WEIGHT)) + 1]
    table = pa.table(
        {
            "source": pa.DictionaryArray.from_arrays(source, distinct.dictionary),
            "key": pairs["key"],
            "caption": pairs["caption"],
            "keywords": _spelled_out(blocks.read(number), keywords),
            "weight": read_weights(final, number),
            "copies": copies,
            "dropped": pa.DictionaryArray.from_arrays(dropped, labels),
        }
    )
    for name, column in _originals(filters.dropped(number), causes, len(table)):
        table = table.append_column(name, column)
    written = {}
    if languages:
        table = table.append_column("language", languages.read(number))
        by_language = languages.rows(number, copies > 0)
        written = {code: int(copies[rows].sum()) for code, rows in by_language.items()}
    if final != by_keywords:
        table = table.append_column("keyword_weight", [read_weights(by_keywords, number)])
    if (own := columns.weights(number)) is not None:
        table = table.append_column("own_weight", own.to_arrow())
    # In structs, since a user's column may be called `source` or `weight` too.
    for name, found in (("scores", columns.scores(number)), ("values", columns.values(number))):
        if found.width:
            table = table.append_column(name, found.to_struct().to_arrow())
    arrow.write_parquet(f"{drawn.out}/{samples_file(number)}", table, _DICTIONARY_ENCODED)
    return written


def _originals(
    dropped: pl.DataFrame, causes: list[Reason], count: int
) -> Iterator[tuple[str, pa.Array]]:
    for cause in causes:
        own, places = dropped.filter(reason=int(cause)), np.full(count, -1)
        places[own["row"].to_numpy()] = np.arange(len(own))
        for name, stored in _ORIGINALS[cause].items():
            yield name, own[stored].to_arrow().take(pa.array(places, mask=places < 0))


def _spelled_out(block: Block, keywords: pa.Array) -> pa.Array:
    """Lists over a dictionary of just the keywords in use, so no string is copied per match."""
    in_use = block.counts() > 0
    # Languages may share a word, and Parquet's writer gives up on a dictionary with repeats.
    distinct = keywords.filter(in_use).cast(pa.string()).dictionary_encode()
    code_of = np.zeros(block.keywords, np.int32)
    code_of[in_use] = distinct.indices
    codes = pc.take(code_of, block.indices, boundscheck=False)
    words = pa.DictionaryArray.from_arrays(codes, distinct.dictionary, safe=False)
    return pa.LargeListArray.from_arrays(block.indptr, words)
