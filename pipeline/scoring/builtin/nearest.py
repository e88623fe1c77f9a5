"""The scorer `nearest`: each image's highest cosine to an earlier one, across the whole pool.

As the parts are scored, their images travel to cells of similar ones. Each cell is then searched,
and the cosines travel back.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl
import pyarrow as pa
from threadpoolctl import threadpool_limits

from equipoise.core.compiled import Array, binary_as_rows, offsets_of, rows_as_binary
from equipoise.core.execution.engine import Engine
from equipoise.core.output.exchange import Exchange
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.scoring.builtin.heads import principal_head
from equipoise.pipeline.scoring.builtin.neighbours import CELL_BYTES, Cells
from equipoise.pipeline.scoring.builtin.sample import Sample
from equipoise.pipeline.scoring.builtin.scorer import BuiltinScorer, FittedScorer
from equipoise.pipeline.scoring.options import Tower
from equipoise.pipeline.scoring.request import Scoring
from equipoise.pipeline.scoring.running import DROPPED, LazyBatch

# A part is several senders, so that its task need not hold all of its vectors.
_PAIRS_PER_SENDER = 32_768
_PAIRS_FOR_COMPONENTS = 4096
_REPEATS = "repeats"


class Nearest(BuiltinScorer):
    """The column `nearest`."""

    name, columns = "nearest", ("nearest",)

    def settings(self, scoring: Scoring) -> Record:
        return {"seed": scoring.config.seed}

    def prepare(self, scoring: Scoring) -> Sequence[Tower]:
        return ["image"]

    def fit(self, scoring: Scoring, sample: Sample, work: WorkFolder) -> FittedScorer:
        sizes = scoring.pool.sizes
        (cells,) = scoring.engine.map("fit", _fit_cells, [sample], int(scoring.pool.usable.sum()))
        senders, count = offsets_of(sizes // _PAIRS_PER_SENDER + 1), len(cells.centres)
        images = Exchange.between(
            work, "images", senders=int(senders[-1]), receivers=count, size=count * CELL_BYTES
        )
        cosines = Exchange.between(work, "cosines", senders=count, receivers=sizes)
        return _Search(work, cells, offsets_of(sizes), senders, images, cosines)


def _fit_cells(sample: Sample, pairs: int) -> Cells:
    images = sample.vectors("image")
    with threadpool_limits(1):
        return Cells.fit(images, principal_head(images[:_PAIRS_FOR_COMPONENTS]), pairs)


class _Sender:
    """Sends one part's images to their cells. An exact repeat is not sent, but only noted."""

    def __init__(self, cells: Cells, images: Exchange, senders: range) -> None:
        self._cells, self._images, self._senders = cells, images, iter(senders)
        self._held: list[pa.Table] = []
        self._last = pl.DataFrame(schema={"key": pl.String, "image": pl.Binary})
        self._repeats = [np.zeros(0, np.int64)]

    def add(self, batch: LazyBatch) -> None:
        vectors = batch.image_vectors
        images = rows_as_binary(np.ascontiguousarray(vectors, np.float16))
        cells = {f"cell {at}": each for at, each in enumerate(self._cells.of(vectors).T)}
        table = pa.table({"row": batch.rows, "image": images, **cells})
        own = pl.DataFrame({"key": batch.keys, "image": images})
        # The further captions of a sample are no copies of it.
        is_new = pl.concat([self._last, own]).select(
            pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
        )
        self._held.append(table.filter(is_new.to_series().to_numpy()[len(self._last) :]))
        self._last = own.tail(1)
        if sum(map(len, self._held)) >= _PAIRS_PER_SENDER:
            self._send(next(self._senders))

    def finish(self) -> Array:
        """Send what is left, and return the rows of the exact repeats."""
        for sender in self._senders:
            self._send(sender)
        return np.concatenate(self._repeats)

    def _send(self, sender: int) -> None:
        if not self._held:
            none = np.zeros(0, np.int64)
            self._images.send(sender, pa.table({"row": none}), none)
            return
        table, self._held = pa.concat_tables(self._held), []
        is_new = pl.Series(table["image"]).is_first_distinct().to_numpy()
        firsts = table.filter(is_new)
        cells = np.stack([each.to_numpy() for each in firsts.columns[2:]], axis=1)
        rows = np.repeat(np.arange(len(firsts)), cells.shape[1])
        self._images.send(sender, firsts.select(["row", "image"]).take(rows), cells.ravel())
        self._repeats.append(table["row"].to_numpy()[~is_new])


@dataclass(frozen=True)
class _Search(FittedScorer):
    cells: Cells
    # Of each part: its rows in the pool, and its senders.
    bounds: Array
    senders: Array
    images: Exchange
    cosines: Exchange
    sender: _Sender | None = None

    def __call__(self, batch: LazyBatch) -> Mapping[str, Any]:
        """Send the images, and return their rows, for which `read` will have the answers."""
        assert self.sender
        self.sender.add(batch)
        return {"row": batch.rows}

    @contextmanager
    def on_part(self, number: int) -> Iterator[Self]:
        sender = _Sender(self.cells, self.images, range(*self.senders[number : number + 2]))
        yield replace(self, sender=sender)
        self.work.write(number, pa.table({"row": sender.finish()}), _REPEATS)

    def writes(self, number: int) -> list[str]:
        outboxes = map(self.images.outbox, range(*self.senders[number : number + 2]))
        return [self.work.part(number, _REPEATS), *outboxes]

    def finish(self, engine: Engine, parts: int) -> Record:
        self.images.deliver(engine)
        self.cosines.fill(engine, "nearest", _search_cell, self)
        return {}

    def read(self, part: int) -> pl.DataFrame:
        stored, (start, end) = super().read(part), self.bounds[part : part + 2]
        if "row" not in stored.columns:
            return stored
        nearest = np.full(end - start, np.nan, np.float32)
        nearest[self.work.read(part, _REPEATS)["row"].to_numpy() - start] = 1
        if found := self.cosines.receive(part):
            np.fmax.at(nearest, found["row"].to_numpy() - start, found["cosine"].to_numpy())
        # A sample's further captions were not sent, and take the value of its first.
        filled = pl.Series("nearest", nearest, nan_to_null=True).forward_fill()
        return stored.select(DROPPED, filled.gather(stored["row"] - start))


def _search_cell(cell: int, search: _Search) -> None:
    rows, cosines = np.zeros(0, np.int64), np.zeros(0, np.float32)
    if found := search.images.receive(cell):
        rows, images = found["row"].to_numpy(), binary_as_rows(found["image"]).view(np.float16)
        del found
        with threadpool_limits(1):
            cosines = search.cells.nearest_earlier(images)
    parts = np.searchsorted(search.bounds, rows, "right") - 1
    search.cosines.send(cell, pa.table({"row": rows, "cosine": cosines}), parts)
