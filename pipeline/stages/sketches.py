"""What the scan stores of each sample's image, for the search for near copies."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, binary_as_rows
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields import image_stats
from equipoise.pipeline.similarity.signatures import THUMBNAIL_BYTES, is_flat, noise_for, signatures

# More rows that name one file are no photo's captions, but a placeholder's.
MOST_ROWS_OF_A_FILE = 20
_BATCH = 8192


@dataclass(frozen=True)
class Sketches:
    stage: WorkFolder

    def files(self, partition: int) -> list[str]:
        return [self.stage.part(partition, kind) for kind in ("signatures", "thumbnails")]

    def read(self, partition: int) -> pl.DataFrame:
        """For each sample with an image: its first `row`, its number of `pairs`, its `pixels`,
        its `signature`, and the `file` that it may share with a table's other rows."""
        return pl.DataFrame(arrow.read_table(self.files(partition)[0]))

    def thumbnails(self, partition: int, samples: Array) -> Array:
        if not len(samples):
            return np.zeros((0, THUMBNAIL_BYTES), np.uint8)
        stored = arrow.read_table(self.files(partition)[1])["bytes"].to_numpy()
        return np.asarray(stored.reshape(-1, THUMBNAIL_BYTES)[samples])

    def write(self, partition: int, pairs: pa.Table) -> pa.Table:
        """Returns the pairs without their thumbnails, which no other stage needs to fetch."""
        absent = {
            **dict.fromkeys(
                (image_stats.HASH, image_stats.THUMBNAIL, "image_url"), pa.large_binary()
            ),
            **dict.fromkeys(image_stats.SIZE.values(), pa.int32()),
        }
        own = pairs.select(["piece", "item", *(absent.keys() & set(pairs.column_names))])
        for name in absent.keys() - set(pairs.column_names):
            own = own.append_column(name, pa.nulls(len(own), absent[name]))
        piece, item = own["piece"].to_numpy(), own["item"].to_numpy()
        rows = np.flatnonzero(np.diff(piece, prepend=-1) | np.diff(item, prepend=-1))
        counts, has_image = (
            np.diff(rows, append=len(own)),
            np.asarray(own[image_stats.HASH].is_valid()),
        )
        rows, counts = rows[has_image[rows]], counts[has_image[rows]]
        thumbnails = np.empty((len(rows), THUMBNAIL_BYTES), np.uint8)
        for start in range(0, len(rows), _BATCH):
            _fill(thumbnails[start : start + _BATCH], own.take(rows[start : start + _BATCH]))
        table = pl.DataFrame(own.drop_columns(image_stats.THUMBNAIL).take(rows)).select(
            row=rows,
            pairs=counts,
            pixels=(
                pl.col(image_stats.SIZE["width"]) * pl.col(image_stats.SIZE["height"])
            ).fill_null(0),
            signature=pl.Series(signatures(thumbnails)),
            file=pl.when(pl.len().over("image_url") <= MOST_ROWS_OF_A_FILE).then("image_url"),
        )
        for url, each in zip(
            self.files(partition),
            (table.to_arrow(), pa.table({"bytes": thumbnails.ravel()})),
            strict=True,
        ):
            arrow.write_table(url, each)
        return pairs.select([name for name in pairs.column_names if name != image_stats.THUMBNAIL])


def _fill(thumbnails: Array, samples: pa.Table) -> None:
    """A flat image, or one that does not decode, is a copy only of the same bytes."""
    filled = samples[image_stats.THUMBNAIL].fill_null(bytes(THUMBNAIL_BYTES))
    thumbnails[:] = binary_as_rows(filled)
    for at in np.flatnonzero(is_flat(thumbnails)):
        thumbnails[at] = noise_for(samples[image_stats.HASH][at].as_py())
