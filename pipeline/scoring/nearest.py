"""The search for `nearest` as tasks: images travel to their cells, and cosines travel back."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
from threadpoolctl import threadpool_limits

from equipoise.core.compiled import (
    Array,
    binary_as_rows,
    offsets_of,
    rows_as_binary,
)
from equipoise.core.execution.engine import Engine
from equipoise.core.output.exchange import Exchange
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.scoring.neighbours import CELL_BYTES, Cells
from equipoise.pipeline.scoring.vectors import PairVectors

# A part is several senders, so that its task need not hold all of its vectors.
_PAIRS_PER_SENDER = 32_768


@dataclass(frozen=True)
class NearestSearch:
    """Finds each image's highest cosine to an earlier one, across the whole pool."""

    cells: Cells
    # Of each part: its rows in the pool, and its senders.
    bounds: Array
    senders: Array
    images: Exchange
    cosines: Exchange

    @classmethod
    def plan(cls, work: WorkFolder, cells: Cells, sizes: Array) -> "NearestSearch":
        """Plan the search for parts of these sizes."""
        senders, count = offsets_of(sizes // _PAIRS_PER_SENDER + 1), len(cells.centres)
        images = Exchange.between(
            work, "images", senders=int(senders[-1]), receivers=count, size=count * CELL_BYTES
        )
        cosines = Exchange.between(work, "cosines", senders=count, receivers=sizes)
        return cls(cells, offsets_of(sizes), senders, images, cosines)

    def outboxes(self, part: int) -> list[str]:
        """List the files that `sending` writes for a part."""
        return [self.images.outbox(each) for each in range(*self.senders[part : part + 2])]

    def sending(
        self, part: int, keys: pl.Series, batches: Iterator[PairVectors], nearest: Array
    ) -> Iterator[PairVectors]:
        """Yield the batches unchanged, while sending their images to the cells.

        An exact repeat is not sent; it gets its value in `nearest` at once.
        """
        senders, first_row = iter(range(*self.senders[part : part + 2])), self.bounds[part]
        held: list[pa.Table] = []
        last = pl.DataFrame(schema={"key": pl.String, "image": pl.Binary})

        for batch in batches:
            yield batch
            if not len(batch):
                continue
            table = self._travellers(batch)
            own = pl.DataFrame({"key": keys[batch.rows - first_row], "image": table["image"]})
            # The further captions of a sample are no copies of it.
            is_new = pl.concat([last, own]).select(
                pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
            )
            held.append(table.filter(is_new.to_series().to_numpy()[len(last) :]))
            last = own.tail(1)
            if sum(map(len, held)) >= _PAIRS_PER_SENDER:
                nearest[self._send(next(senders), held) - first_row] = 1
                held = []
        for sender in senders:
            nearest[self._send(sender, held) - first_row] = 1
            held = []

    def _send(self, sender: int, travellers: list[pa.Table]) -> Array:
        """Returns the rows of the exact repeats, which stay behind."""
        if not travellers:
            none = np.zeros(0, np.int64)
            self.images.send(sender, pa.table({"row": none}), none)
            return none
        table = pa.concat_tables(travellers)
        is_new = pl.Series(table["image"]).is_first_distinct().to_numpy()
        firsts = table.filter(is_new)
        cells = np.stack([each.to_numpy() for each in firsts.columns[2:]], axis=1)
        rows = np.repeat(np.arange(len(firsts)), cells.shape[1])
        self.images.send(sender, firsts.select(["row", "image"]).take(rows), cells.ravel())
        return np.asarray(table["row"].to_numpy()[~is_new])

    def run(self, engine: Engine) -> None:
        """Search every cell, once all parts have sent their images."""
        self.images.deliver(engine)
        self.cosines.fill(engine, "nearest", _search_cell, self)

    def completed(self, part: int, scores: pl.DataFrame) -> pl.Series:
        """Fill in a part's `nearest` from the cells' answers. A sample's captions share one."""
        nearest = scores["nearest"].to_numpy().copy()
        if found := self.cosines.receive(part):
            rows = found["row"].to_numpy() - self.bounds[part]
            np.fmax.at(nearest, rows, found["cosine"].to_numpy())
        filled = pl.Series("nearest", nearest, nan_to_null=True).forward_fill()
        return filled.set(scores["cosine"].is_null(), None)

    def _travellers(self, batch: PairVectors) -> pa.Table:
        images = rows_as_binary(np.ascontiguousarray(batch.images, np.float16))
        cells = {f"cell {at}": each for at, each in enumerate(self.cells.of(batch.images).T)}
        return pa.table({"row": batch.rows, "image": images, **cells})


def _search_cell(cell: int, search: NearestSearch) -> None:
    rows, cosines = np.zeros(0, np.int64), np.zeros(0, np.float32)
    if found := search.images.receive(cell):
        rows, images = found["row"].to_numpy(), binary_as_rows(found["image"]).view(np.float16)
        del found
        with threadpool_limits(1):
            cosines = search.cells.nearest_earlier(images)
    parts = np.searchsorted(search.bounds, rows, "right") - 1
    search.cosines.send(cell, pa.table({"row": rows, "cosine": cosines}), parts)
