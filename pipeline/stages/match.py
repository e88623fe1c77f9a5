"""Matches each partition's captions, and stores its block of the joint."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.block import Block, interleaved
from equipoise.pipeline.balancing.target import Groups
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.languages.codes import ANY_LANGUAGE
from equipoise.pipeline.matching.index import KeywordIndex, match_rows
from equipoise.pipeline.reasons import Reason, count_reasons, describe_counts
from equipoise.pipeline.stages.advice import case_advice, cleaning_advice, sample_captions
from equipoise.pipeline.stages.captions import Captions
from equipoise.pipeline.stages.joint import Blocks
from equipoise.pipeline.stages.lists import Lists


@dataclass(frozen=True)
class Matches:
    blocks: Blocks
    lists: Lists
    # Under `--language`, by language: the pairs that passed the filters, and those that matched.
    pairs: Counter[str]
    matched: Counter[str]

    @property
    def largest(self) -> str:
        """Of the languages with any match, the one with the most pairs."""
        return max(sorted(+self.matched), key=self.pairs.__getitem__, default=ANY_LANGUAGE)

    @property
    def groups(self) -> Groups | None:
        if not self.largest:
            return None
        return Groups(self.lists.bounds, list(self.lists.by_language).index(self.largest))


def match_pool(
    engine: Engine,
    stage: WorkFolder,
    captions: Captions,
    lists: Lists,
    config: CurateConfig,
    notes: Notes,
) -> Matches:
    scan, indexes = captions.scan, lists.indexes(config)
    blocks = Blocks(stage, scan.bounds, len(lists.keywords))
    starts = dict(zip(indexes, lists.bounds[:-1].tolist(), strict=True))
    results = stage.commit_each(
        engine,
        "match",
        _match,
        scan.partitions,
        *(captions, indexes, starts, blocks, config.method != "none"),
        writes=lambda number: [blocks.url(number)],
    )
    counts = np.sum([each["reasons"] for each in results], axis=0)
    matches = Matches(blocks, lists, Counter(), Counter())
    for each in results:
        matches.pairs.update(each["pairs"])
        matches.matched.update(each["matched"])
    sample, hints = sample_captions(engine, scan), []
    if (code := matches.largest) in indexes:
        hints += case_advice(sample, lists.by_language[code], indexes[code])
    hints += [] if config.clean else cleaning_advice(sample)
    notes.warnings += hints
    if not counts[Reason.NONE]:
        advice = "" if config.ignore_case else " Matching heeds case unless you pass --ignore-case."
        advice = "".join(f" {hint}" for hint in hints) or advice
        raise InputError(
            f"No caption matches any of the {blocks.keywords:,} keywords under --match "
            f"{config.match} ({describe_counts(counts)}). Check --keywords and --caption.{advice}"
        )
    return matches


def _match(
    number: int,
    _: int,
    captions: Captions,
    indexes: dict[str, KeywordIndex],
    starts: dict[str, int],
    blocks: Blocks,
    needs_match: bool,
) -> dict[str, Any]:
    texts, reasons = captions.read(number)
    rows = captions.rows(number, reasons)
    listed = {code: own for code, own in rows.items() if code in indexes}
    if len({id(indexes[code]) for code in listed}) == 1:
        block = _match_together(texts, listed, indexes, starts, blocks.keywords)
    else:
        parts = [
            (Block(*match_rows(indexes[code], texts.take(own)), blocks.keywords), own, starts[code])
            for code, own in listed.items()
        ]
        block = interleaved(parts, len(texts), blocks.keywords)
    has_match = block.lengths > 0
    if needs_match:
        for code in rows.keys() - listed.keys():
            reasons[rows[code]] = Reason.NO_LIST
        reasons[~has_match & (reasons == Reason.NONE)] = Reason.NO_MATCH
    blocks.write(number, block, reasons)
    named = {code: own for code, own in rows.items() if code != ANY_LANGUAGE}
    return {
        "reasons": count_reasons(reasons),
        "pairs": {code: len(own) for code, own in named.items()},
        "matched": {code: int(has_match[named[code]].sum()) for code in named if code in listed},
    }


def _match_together(
    texts: pa.Array,
    rows: dict[str, Array],
    indexes: dict[str, KeywordIndex],
    starts: dict[str, int],
    keywords: int,
) -> Block:
    """Where one list serves all the rows, they need not be sorted by language."""
    first = np.full(len(texts), -1, np.int32)
    for code, own in rows.items():
        first[own] = starts[code]
    texts = pc.if_else(first >= 0, texts, "") if (first < 0).any() else texts
    indptr, indices = match_rows(indexes[next(iter(rows))], texts)
    if (first > 0).any():
        indices += np.repeat(first, np.diff(indptr))
    return Block(indptr, indices, keywords)
