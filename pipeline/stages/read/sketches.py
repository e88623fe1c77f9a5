"""What the scan stores of each sample's image, for the search for near copies."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array, one_array
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.fields import image_stats
from equipoise.pipeline.similarity.likeness import is_grey, split_thumbnails
from equipoise.pipeline.similarity.signatures import WORDS, signatures
from equipoise.pipeline.similarity.thumbnails import noise_for

# More rows that name one file are no photo's captions, but a placeholder's.
MOST_ROWS_OF_A_FILE = 20
# The kinds of file that are stored for each partition.
SKETCH_FILES = ("signatures", "thumbnails")


@dataclass(frozen=True)
class Sketches:
    """Tiny thumbnails of each image, with a signature of each by which to find similar ones."""

    work: WorkFolder

    def read(self, partition: int) -> pl.DataFrame:
        """Read a row for each sample that has an image.

        It has the sample's first `row`, its number of `pairs`, its `pixels`, its `signatures`, and
        the `file` that it may share with other rows of a table.
        """
        return pl.DataFrame(self.work.read(partition, "signatures"))

    def thumbnails(self, partition: int, samples: Array) -> pa.Array:
        """Read the thumbnails of these rows of `read`, as one binary value for each."""
        if not len(samples):
            return pa.array([], pa.large_binary())
        return one_array(self.work.read(partition, "thumbnails")["bytes"].take(samples))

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
        samples = own if len(rows) == len(own) else own.take(rows)
        thumbnails = _thumbnails_or_noise(samples)
        each, bounds = split_thumbnails(thumbnails)
        words = pa.FixedSizeListArray.from_arrays(signatures(each).ravel(), WORDS)
        pixels = pl.col(image_stats.SIZE["width"]) * pl.col(image_stats.SIZE["height"])
        table = pl.DataFrame(samples.drop_columns(image_stats.THUMBNAIL)).select(
            row=rows,
            pairs=counts,
            # A grey copy ranks just after the colour image of its size.
            pixels=pixels.fill_null(0) - pl.Series(is_grey(each)[bounds[:-1]]),
            signatures=pl.Series(pa.LargeListArray.from_arrays(bounds, words)),
            file=pl.when(pl.len().over("image_url") <= MOST_ROWS_OF_A_FILE).then("image_url"),
        )
        self.work.write(partition, table.to_arrow(), "signatures")
        self.work.write(partition, pa.table({"bytes": thumbnails}), "thumbnails")
        return pairs.select([name for name in pairs.column_names if name != image_stats.THUMBNAIL])


def _thumbnails_or_noise(samples: pa.Table) -> pa.Array:
    """A flat or broken image gets noise for a thumbnail, so it matches only its own bytes."""
    thumbnails = one_array(samples[image_stats.THUMBNAIL])
    has_none = pc.equal(thumbnails.fill_null(b""), b"")
    noise = map(noise_for, samples[image_stats.HASH].filter(has_none).to_pylist())
    return pc.replace_with_mask(thumbnails, has_none, pa.array(noise, pa.large_binary()))
