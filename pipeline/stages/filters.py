"""What the filters that need the whole pool have dropped, and in favour of which pairs."""

from dataclasses import dataclass

import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder

# `row` counts within the partition. `original` is the row of the pair that stayed in the pool, or
# that of the image in the excluded sets.
_DROPPED = pl.Schema(
    {"row": pl.Int64, "reason": pl.UInt8, "original": pl.Int64, "original_key": pl.String}
)


@dataclass(frozen=True)
class Filters:
    """Each filter adds to what those before it dropped. With no stage there was none."""

    stage: WorkFolder | None = None

    def file(self, partition: int) -> str:
        assert self.stage
        return self.stage.part(partition, "dropped")

    def dropped(self, partition: int) -> pl.DataFrame:
        if self.stage is None:
            return _DROPPED.to_frame()
        return pl.DataFrame(arrow.read_table(self.file(partition)))

    def reasons(self, partition: int, scanned: Array) -> Array:
        """A partition's reasons, given those of the scan."""
        reasons = scanned.copy()
        if self.stage:
            dropped = arrow.read_table(self.file(partition), ["row", "reason"])
            reasons[dropped["row"].to_numpy()] = dropped["reason"].to_numpy()
        return reasons

    def write(self, partition: int, earlier: "Filters", more: pl.DataFrame) -> None:
        dropped = pl.concat([earlier.dropped(partition), more.select(*_DROPPED).cast(_DROPPED)])
        arrow.write_table(self.file(partition), dropped.sort("row").to_arrow())
