"""Matches each partition's captions, and stores its block of the joint."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.block import Block, interleaved
from equipoise.pipeline.balancing.target import Groups
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.languages.codes import ANY_LANGUAGE
from equipoise.pipeline.matching.index import KeywordIndex, match_rows
from equipoise.pipeline.reasons import Reason, count_reasons
from equipoise.pipeline.stages.match.advice import case_advice, cleaning_advice, sample_captions
from equipoise.pipeline.stages.match.captions import Captions
from equipoise.pipeline.stages.match.joint import Blocks
from equipoise.pipeline.stages.match.lists import KeywordLists
from equipoise.pipeline.stages.pairs import REASONS
from equipoise.pipeline.stages.step import Context, Step


@dataclass(frozen=True)
class Matches:
    """The stored joint of pairs and keywords, with the lists that its keywords come from."""

    blocks: Blocks
    lists: KeywordLists
    # Under `--language`, by language: the pairs that passed the filters, and those that matched.
    pairs: Counter[str]
    matched: Counter[str]

    @property
    def largest(self) -> str:
        """The language with the most pairs, among those that have any match."""
        return max(sorted(+self.matched), key=self.pairs.__getitem__, default=ANY_LANGUAGE)

    @property
    def groups(self) -> Groups | None:
        """Which keywords belong to which language, or None without `--language`."""
        if not self.largest:
            return None
        return Groups(self.lists.bounds, list(self.lists.by_language).index(self.largest))


@dataclass(frozen=True)
class _Task:
    captions: Captions
    # By language: its index, and where its list starts among the joint's keywords.
    indexes: dict[str, KeywordIndex]
    starts: dict[str, int]
    blocks: Blocks
    drops_unmatched: bool


class MatchCaptions(Step):
    """Finds the keywords in each caption, and drops the pairs that have none."""

    name, phase = "match", "match"
    options = ("match", "ignore_case")
    inputs = ("keywords",)

    def depends_on(self, job: Job) -> object:
        return job.config.method == "none"

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, config, pairs = context.engine, context.config, context.pairs
        lists = context[KeywordLists]
        indexes, blocks = lists.indexes(config), Blocks(work, pairs.bounds, len(lists.keywords))
        starts = dict(zip(indexes, lists.bounds[:-1].tolist(), strict=True))
        task = _Task(Captions.of(context), indexes, starts, blocks, config.method != "none")
        results = work.commit_range(
            engine, "match", _match, blocks.count, task, writes=work.parts("arrow", REASONS)
        )
        matches = Matches(blocks, lists, Counter(), Counter())
        for each in results:
            matches.pairs.update(each["pairs"])
            matches.matched.update(each["matched"])

        sample, hints = sample_captions(engine, pairs), []
        if (code := matches.largest) in indexes:
            hints += case_advice(sample, lists.by_language[code], indexes[code])
        hints += [] if config.clean else cleaning_advice(sample)
        context.notes.warnings += hints
        if not (counts := np.sum([each["reasons"] for each in results], axis=0))[Reason.NONE]:
            if not (hints or config.ignore_case):
                hints = ["Matching heeds case unless you pass --ignore-case."]
            raise InputError(
                f"No caption matches any of the {blocks.keywords:,} keywords under --match "
                f"{config.match} ({pairs.known_reasons.describe(counts)}). "
                + " ".join(["Check --keywords and --caption.", *hints])
            )
        context.put(matches)
        context.put(pairs.after(work))


def _match(number: int, task: _Task) -> dict[str, Any]:
    captions, indexes, starts, blocks = task.captions, task.indexes, task.starts, task.blocks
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
    if task.drops_unmatched:
        for code in rows.keys() - listed.keys():
            reasons[rows[code]] = Reason.NO_LIST
        reasons[~has_match & (reasons == Reason.NONE)] = Reason.NO_MATCH
    blocks.write(number, block)
    captions.pairs.write_reasons(blocks.work, number, reasons)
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
    """Match rows that one list serves in a single call, without sorting them by language."""
    first = np.full(len(texts), -1, np.int32)
    for code, own in rows.items():
        first[own] = starts[code]
    texts = pc.if_else(first >= 0, texts, "") if (first < 0).any() else texts
    indptr, indices = match_rows(indexes[next(iter(rows))], texts)
    if (first > 0).any():
        indices += np.repeat(first, np.diff(indptr))
    return Block(indptr, indices, keywords)
