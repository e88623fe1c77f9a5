"""The last stage: copy each pair's vectors from the cache into the features folder."""

import numpy as np
import polars as pl
import safetensors.numpy
from numpy.typing import NDArray

from equipoise.pipeline.formats import storage
from equipoise.training.embedding.cache import Digests, Places
from equipoise.training.tables import read_table, write_table

MAX_PART_PAIRS = 16_384


def write_part(
    stem: str,
    shard: str,
    listing: str,
    rows: NDArray[np.intp],
    image_ids: NDArray[np.int64],
    places: dict[str, Places],
) -> None:
    """A Ray task. The table is written last, and marks the part as whole."""
    if storage.exists(f"{stem}.parquet"):
        return
    vectors = {tower: stored.read() for tower, stored in places.items()}
    storage.write_bytes(f"{stem}.safetensors", safetensors.numpy.save(vectors))
    table = read_table(listing, ["key", "caption"])[rows]
    pairs = table.select(pl.lit(shard).alias("source"), pl.all(), pl.Series("image_id", image_ids))
    write_table(f"{stem}.parquet", pairs)


def image_ids(digests: Digests) -> NDArray[np.int64]:
    """63 bits of each digest: evenly spread over the non-negative integers."""
    return np.array(digests.view(">u8")[::2] >> 1, np.int64)
