"""What the scan stores of each sample's image, for the search for near copies."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, binary_as_rows
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields import image_stats
from equipoise.pipeline.similarity.signatures import THUMBNAIL_BYTES, is_flat, noise_for, signatures

# More rows that name one file are no photo's captions, but a placeholder's.
MOST_ROWS_OF_A_FILE = 20
# The kinds of file that are stored for each partition.
SKETCH_FILES = ("signatures", "thumbnails")
_BATCH = 8192


@dataclass(frozen=True)
class Sketches:
    """A tiny thumbnail of each image, and a signature by which similar ones can be found."""

    work: WorkFolder

    def read(self, partition: int) -> pl.DataFrame:
        """Read a row for each sample that has an image.

        It has the sample's first `row`, its number of `pairs`, its `pixels`, its `signature`, and
        the `file` that it may share with other rows of a table.
        """
        return pl.DataFrame(self.work.read(partition, "signatures"))

    def thumbnails(self, partition: int, samples: Array) -> Array:
        """Read the thumbnails of these rows of `read`."""
        if not len(samples):
            return np.zeros((0, THUMBNAIL_BYTES), np.uint8)
        stored = self.work.read(partition, "thumbnails")["bytes"].to_numpy()
        return np.asarray(stored.reshape(-1, THUMBNAIL_BYTES)[samples])

    def write(self, partition: int, pairs: pa.Table) -> pa.Table:
        """Store a partition's sketches, and return its pairs without their thumbnails."""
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
        self.work.write(partition, table.to_arrow(), "signatures")
        self.work.write(partition, pa.table({"bytes": thumbnails.ravel()}), "thumbnails")
        return pairs.select([name for name in pairs.column_names if name != image_stats.THUMBNAIL])


def _fill(thumbnails: Array, samples: pa.Table) -> None:
    """Copy the thumbnails. A flat or broken image gets noise, so it matches only its own bytes."""
    filled = samples[image_stats.THUMBNAIL].fill_null(bytes(THUMBNAIL_BYTES))
    thumbnails[:] = binary_as_rows(filled)
    for at in np.flatnonzero(is_flat(thumbnails)):
        thumbnails[at] = noise_for(samples[image_stats.HASH][at].as_py())
