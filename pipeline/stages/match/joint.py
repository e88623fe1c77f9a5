"""The sparse joint as stored CSR blocks, one per partition. It is never gathered."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.core.execution.engine import Engine, Shared, Sums
from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.block import Block, stacked
from equipoise.pipeline.balancing.packing import Packed, pack, unpack
from equipoise.pipeline.formats.piece import TASK_ROWS
from equipoise.pipeline.stages.read.plan import LEAST_TASKS, consecutive_runs

_LEAST_ROWS = 1 << 16
_MOST_BLOCKS = 128


@dataclass(frozen=True)
class Blocks:
    """The stored joint. Block b has a row for each of the pairs `bounds[b]` to `bounds[b + 1]`."""

    work: WorkFolder
    bounds: Array
    keywords: int

    @property
    def count(self) -> int:
        """The number of blocks, which is that of the partitions."""
        return len(self.bounds) - 1

    def runs(self) -> list[range]:
        """Group the blocks into the runs that the tasks of one pass take.

        A task returns vectors as long as the keyword list. That would cost more than the work on a
        single partition of tars, which has only a few thousand captions.
        """
        rows = min(max(int(self.bounds[-1]) // LEAST_TASKS, _LEAST_ROWS), TASK_ROWS)
        return consecutive_runs(
            np.maximum(np.diff(self.bounds), rows / _MOST_BLOCKS).tolist(), rows
        )

    def read_run(self, numbers: range) -> Block:
        """Read consecutive blocks as one."""
        return stacked([self.read(number) for number in numbers])

    def write(self, number: int, block: Block) -> None:
        """Store a partition's block, packed."""
        lists = {
            name: pa.LargeListArray.from_arrays([0, len(each)], each)
            for name, each in pack(block)._asdict().items()
        }
        self.work.write(number, pa.table(lists))

    def read(self, number: int) -> Block:
        """Read a partition's block."""
        return unpack(self.read_packed(number), self.keywords)

    def read_packed(self, number: int) -> Packed:
        """Read a partition's block as it is stored."""
        table = self.work.read(number)
        if "codes" in table.column_names:
            return Packed(*(_values(table, name) for name in Packed._fields))
        # Run folders of format 1 have a list of keywords for each pair.
        bounds = one_array(table["keywords"]).offsets.to_numpy() if len(table) else np.zeros(1, int)
        return pack(Block(bounds, _values(table, "keywords"), self.keywords))


def _values(table: pa.Table, name: str) -> Array:
    return np.asarray(one_array(table[name]).values.to_numpy())


class StoredJoint:
    """A joint that the balancing methods can pass over, by one map and one tree reduction."""

    def __init__(self, engine: Engine, blocks: Blocks) -> None:
        self.engine, self.blocks = engine, blocks

    def sum(self, label: str, step: Callable[[Block, *Shared], Sums], *shared: *Shared) -> Sums:
        """Add up `step(block, *shared)` over all blocks."""
        return self.engine.sum(label, _on_block, self.blocks.runs(), self.blocks, step, *shared)


class ResumableJoint(StoredJoint):
    """A joint that stores each pass's sums. A method asks for the same passes every time."""

    def __init__(self, engine: Engine, blocks: Blocks, work: WorkFolder) -> None:
        super().__init__(engine, blocks)
        self._stage, self._passes = work, count()

    def sum(self, label: str, step: Callable[[Block, *Shared], Sums], *shared: *Shared) -> Sums:
        number = next(self._passes)
        url = self._stage.part(number, "pass.npz")

        def store() -> None:
            sums = StoredJoint.sum(self, label, step, *shared)
            with storage.atomic_writer(url) as file:
                np.savez(file, *sums)

        self._stage.commit(f"pass-{number:08d}", store, writes=[url])
        with np.load(io.BytesIO(storage.read_bytes(url)), allow_pickle=False) as stored:
            return tuple(stored[f"arr_{place}"][()] for place in range(len(stored)))


def _on_block(
    numbers: range, blocks: Blocks, step: Callable[[Block, *Shared], Sums], *shared: *Shared
) -> Sums:
    return step(blocks.read_run(numbers), *shared)
