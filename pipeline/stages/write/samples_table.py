"""Writes `report/samples`: one row for every pair that was read, with what became of it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.files import arrow
from equipoise.core.files.text import storable
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.packing import Packed, unpack
from equipoise.pipeline.layout import samples_file
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.annotate.columns import PairColumns
from equipoise.pipeline.stages.annotate.languages import Languages
from equipoise.pipeline.stages.match.joint import Blocks
from equipoise.pipeline.stages.match.matches import Matches
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.plan import Plan
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.balance import KeywordWeights
from equipoise.pipeline.stages.weigh.sample import Drawn, read_copies
from equipoise.pipeline.stages.weigh.stored import StoredWeights
from equipoise.pipeline.stages.weigh.weights import Weighted

_DICTIONARY_ENCODED = ("source", "keywords.list.element", "copies", "dropped", "language")
_ORIGINALS = {
    Reason.DUPLICATE: {"duplicate_of": "original_key", "duplicate_of_row": "original"},
    Reason.EXCLUDED: {"excluded_by": "original_key"},
}


@dataclass(frozen=True)
class SamplesTable:
    """What was counted while writing the table: the samples of each language, if there are any."""

    written: Counter[str]


@dataclass(frozen=True)
class _Task:
    pairs: Pairs
    blocks: Blocks
    keywords: pa.Array
    keyword_weights: StoredWeights
    weights: StoredWeights
    draw: WorkFolder
    columns: PairColumns | None
    languages: Languages | None
    # The reasons for which the table names the originals of dropped copies.
    copy_reasons: list[Reason]


class WriteSamplesTable(Step):
    """Writes one file of `report/samples` for each partition."""

    name, phase = "samples", "report"
    builds_on = "sample"

    def run(self, context: Context, work: WorkFolder) -> None:
        has_copies = {
            Reason.DUPLICATE: context.config.dedup != "none",
            Reason.EXCLUDED: bool(context.job.inputs.excluded),
        }
        task = _Task(
            pairs=context.pairs,
            blocks=context[Matches].blocks,
            keywords=context[Matches].lists.keywords.to_arrow(),
            keyword_weights=context[KeywordWeights].weights,
            weights=context[Weighted].weights,
            draw=context[Drawn].work,
            columns=context.get(PairColumns),
            languages=context.get(Languages),
            copy_reasons=[reason for reason, applies in has_copies.items() if applies],
        )
        results = work.commit_each(
            context.engine,
            "report",
            _write,
            context[Plan].sources,
            task,
            writes=lambda number: [f"{work.out}/{samples_file(number)}"],
        )
        context.put(SamplesTable(sum(map(Counter, results), Counter())))


def _write(number: int, sources: list[str], task: _Task) -> dict[str, int]:
    """Write one partition's file, and count its samples by language."""
    columns, languages = task.columns, task.languages
    pairs = task.pairs.read(number, ["piece", "key", "caption"])
    copies, reasons = read_copies(task.draw, number), task.pairs.reasons(number)
    names = pa.array([storable(url) for url in sources])
    distinct = names.dictionary_encode()
    source = distinct.indices.to_numpy()[pairs["piece"].to_numpy()]
    dropped = pa.array(reasons.astype(np.int32) - 1, mask=reasons == Reason.NONE)
    # A later reason is listed only where it occurs, so adding one changes no other job's bytes.
    labels = task.pairs.known_reasons.labels[1 : int(reasons.max(initial=Reason.NO_WEIGHT)) + 1]
    table = pa.table(
        {
            "source": pa.DictionaryArray.from_arrays(source, distinct.dictionary),
            "key": pairs["key"],
            "caption": pairs["caption"],
            "keywords": _spelled_out(task.blocks.read_packed(number), task.keywords),
            "weight": task.weights.read(number),
            "copies": copies,
            "dropped": pa.DictionaryArray.from_arrays(dropped, labels),
        }
    )
    for name, column in _originals(task.pairs.originals(number), task.copy_reasons, len(table)):
        table = table.append_column(name, column)
    written = {}
    if languages:
        table = table.append_column("language", languages.read(number))
        by_language = languages.rows(number, copies > 0)
        written = {code: int(copies[rows].sum()) for code, rows in by_language.items()}
    if task.weights != task.keyword_weights:
        table = table.append_column("keyword_weight", [task.keyword_weights.read(number)])
    if columns and (own := columns.weights(number)) is not None:
        table = table.append_column("own_weight", own.to_arrow())
    # In structs, since a user's column may be called `source` or `weight` too.
    structs = (
        {"scores": columns.scores(number), "values": columns.values(number)} if columns else {}
    )
    for name, found in structs.items():
        if found.width:
            table = table.append_column(name, found.to_struct().to_arrow())
    arrow.write_parquet(f"{task.draw.out}/{samples_file(number)}", table, _DICTIONARY_ENCODED)
    return written


def _originals(
    dropped: pl.DataFrame, causes: list[Reason], count: int
) -> Iterator[tuple[str, pa.Array]]:
    for cause in causes:
        own, places = dropped.filter(reason=int(cause)), np.full(count, -1)
        places[own["row"].to_numpy()] = np.arange(len(own))
        for name, stored in _ORIGINALS[cause].items():
            yield name, own[stored].to_arrow().take(pa.array(places, mask=places < 0))


def _spelled_out(packed: Packed, keywords: pa.Array) -> pa.Array:
    """Turn each row's keyword numbers into a list of words, without copying a string per match."""
    in_use = keywords.take(np.concatenate([packed.common, packed.rare]))
    # Languages may share a word, and Parquet's writer gives up on a dictionary with repeats.
    distinct = in_use.cast(pa.string()).dictionary_encode()
    common, rare = np.split(distinct.indices.to_numpy(), [len(packed.common)])
    block = unpack(packed._replace(common=common, rare=rare), len(distinct.dictionary))
    words = pa.DictionaryArray.from_arrays(block.indices, distinct.dictionary, safe=False)
    return pa.LargeListArray.from_arrays(block.indptr, words)
