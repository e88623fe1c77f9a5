"""The weights that a step has stored for each partition."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.marginals import Split
from equipoise.pipeline.balancing.sampling import split_at_cap
from equipoise.pipeline.balancing.step import Vector


@dataclass(frozen=True)
class StoredWeights:
    """Each pair's `weight` and, under `--balance-on`, its `stratum`."""

    work: WorkFolder

    def write(self, number: int, w: Vector, strata: Array) -> None:
        """Store a partition's weights, and its strata unless all are 0."""
        columns = {"weight": w, **({"stratum": strata} if strata.any() else {})}
        self.work.write(number, pa.table(columns))

    def read(self, number: int) -> Vector:
        """Read a partition's weights."""
        return np.asarray(self.work.read(number)["weight"].to_numpy())

    def read_with_strata(self, number: int) -> tuple[Vector, Array]:
        """Read a partition's weights and strata. Without `--balance-on`, all are in stratum 0."""
        table = self.work.read(number)
        has_strata = "stratum" in table.column_names
        strata = table["stratum"].to_numpy() if has_strata else np.zeros(len(table), np.int32)
        return table["weight"].to_numpy(), strata

    def split_at_cap(self, engine: Engine, partitions: range, cap: float) -> Split:
        """Return the pass over the pool that `scales_to_reach` repeats to allow for a cap."""

        def split(scales: Vector) -> Any:
            return engine.sum("cap", _split, partitions, self, scales, cap)

        return split


def _split(
    number: int, weights: StoredWeights, scales: Vector, cap: float
) -> tuple[Vector, Vector]:
    return split_at_cap(*weights.read_with_strata(number), scales, cap)
