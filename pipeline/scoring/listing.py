"""Reads the pool's captions and metadata once, and stores a table of pairs for each part."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
import pyarrow.compute as pc

from equipoise.core.compiled import Array, offsets_of
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.scoring.encoder import EncodedParts
from equipoise.pipeline.scoring.options import Tower
from equipoise.pipeline.scoring.reader import ListedPart


@dataclass(frozen=True)
class ListedPool:
    """The parts of a pool, whose tables of pairs are stored in `work`."""

    parts: list[Part]
    work: WorkFolder
    # Of each part: all of its pairs, and those that have no problem.
    sizes: Array
    usable: Array
    # Which of the optional columns `uid`, `url` and `caption` any pair has.
    columns: frozenset[str]

    def sources(self, encoded: dict[Tower, EncodedParts]) -> Iterator[ListedPart]:
        """Go through the parts, each with the places of its encoded vectors."""
        towers = zip(*(each() for each in encoded.values()), strict=True) if encoded else repeat(())
        first_rows = offsets_of(self.sizes).tolist()
        for number, (part, own) in enumerate(zip(self.parts, towers, strict=False)):
            by_tower = dict(zip(encoded, own, strict=True))
            yield ListedPart(part, self.work.part(number), first_rows[number], by_tower)


def list_pool(engine: Engine, parts: list[Part], work: WorkFolder) -> ListedPool:
    """List the pairs of each part."""
    work = work.then("plan", "pairs", parts[0].options.needs_captions)
    found = work.commit_each(engine, "list", _list, parts, work, writes=work.parts("arrow"))
    sizes, usable, columns = zip(*found, strict=True)
    return ListedPool(parts, work, np.array(sizes), np.array(usable), frozenset().union(*columns))


def without_captions(parts: list[Part]) -> list[Part]:
    """Return the parts as those of a pool of images alone, in which no pair needs a caption."""
    return [replace(part, options=replace(part.options, needs_captions=False)) for part in parts]


def _list(number: int, part: Part, work: WorkFolder) -> tuple[int, int, list[str]]:
    pairs = part.pairs(with_urls=True)
    work.write(number, pairs)
    columns = [name for name in ("uid", "url", "caption") if pc.count(pairs[name]).as_py()]
    return len(pairs), pairs["problem"].null_count, columns
