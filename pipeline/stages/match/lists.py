"""The keyword list of each language in the pool: the user's own, or built from the captions."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from equipoise.core.compiled import Array, offsets_of
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import limits
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.languages.codes import ANY_LANGUAGE
from equipoise.pipeline.matching.index import KeywordIndex, match_rows
from equipoise.pipeline.stages.match.captions import Captions
from equipoise.pipeline.stages.match.vocabulary import build_lists
from equipoise.pipeline.stages.step import Context, Step


@dataclass(frozen=True)
class KeywordLists:
    """The list of each language. Laid end to end, they are the columns of the joint."""

    by_language: dict[str, pl.Series]

    @cached_property
    def keywords(self) -> pl.Series:
        """All lists, laid end to end."""
        return pl.concat(
            [pl.Series("keyword", [], pl.String), *self.by_language.values()]
        ).rechunk()

    @property
    def bounds(self) -> Array:
        """Where each list starts in `keywords`, and where the last one ends."""
        return offsets_of(np.array([len(each) for each in self.by_language.values()], np.int64))

    def indexes(self, config: CurateConfig) -> dict[str, KeywordIndex]:
        """Build each language's index. Languages that share one list share its index."""
        distinct = {id(each): each for each in self.by_language.values()}
        built = {
            key: KeywordIndex(each, config.match, config.ignore_case)
            for key, each in distinct.items()
        }
        return {code: built[id(each)] for code, each in self.by_language.items()}


class ChooseLists(Step):
    """Builds a keyword list for each language, or picks the user's list for each."""

    name, phase = "vocabulary", "keywords"

    def depends_on(self, job: Job) -> object:
        return job.config.builds_keywords

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, config, captions = context.engine, context.config, Captions.of(context)
        if config.builds_keywords:
            context.put(_within_limit(build_lists(engine, work, captions)))
        else:
            context.put(_pick_lists(engine, captions, context.job.inputs.lists, config))


def _pick_lists(
    engine: Engine, captions: Captions, given: dict[str, pl.Series], config: CurateConfig
) -> KeywordLists:
    if not (captions.languages and given):
        return KeywordLists(given)
    codes = captions.languages.codes
    found = {code: given.get(code, given.get(ANY_LANGUAGE)) for code in codes}
    lists = KeywordLists({code: each for code, each in found.items() if each is not None})
    if not lists.by_language:
        raise InputError(
            f"{config.keywords} has lists for {list_names(list(given))}, and the pool's "
            f"languages are {list_names(list(codes))}."
        )
    if lists.bounds[-1] > limits.KEYWORDS:
        lists = _only_occurring(engine, captions, lists, config)
    if lists.bounds[-1] > limits.KEYWORDS:
        raise InputError(
            f"The languages have {lists.bounds[-1]:,} keywords in all, over the limit of "
            f"{limits.KEYWORDS:,}. Give shorter lists, as `equipoise keywords --size` makes them."
        )
    return lists


def _within_limit(built: dict[str, pl.Series]) -> KeywordLists:
    """Cut the longest lists to one length, if all together are too long."""
    lengths = np.array([len(each) for each in built.values()])
    sizes = range(1, lengths.max() + 1)
    most = bisect_right(sizes, limits.KEYWORDS, key=lambda size: np.minimum(lengths, size).sum())
    return KeywordLists({code: each.head(most) for code, each in built.items()})


def _only_occurring(
    engine: Engine, captions: Captions, lists: KeywordLists, config: CurateConfig
) -> KeywordLists:
    """Shorten the lists to the keywords that some caption has, which are usually few."""
    seen = {code: np.zeros(len(each), np.bool_) for code, each in lists.by_language.items()}
    numbers, indexes = captions.pairs.partitions, lists.indexes(config)
    for found in engine.stream(
        "keywords", _occurring, numbers, captions, indexes, total=len(numbers)
    ):
        for code, keywords in found.items():
            seen[code][keywords] = True
    return KeywordLists({code: each.filter(seen[code]) for code, each in lists.by_language.items()})


def _occurring(
    number: int, captions: Captions, indexes: dict[str, KeywordIndex]
) -> dict[str, Array]:
    return {
        code: np.unique(match_rows(indexes[code], texts)[1])
        for code, texts in captions.by_language(number, dict.fromkeys(indexes, 1))
    }
