"""The last stage: copy each pair's vectors from the cache into the features folder."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import safetensors.numpy
from numpy.typing import NDArray

from equipoise.core.files import storage
from equipoise.core.files.arrow import read_parquet, write_parquet
from equipoise.training.embedding.cache import Digests, Places

MAX_PART_PAIRS = 16_384


class Part(NamedTuple):
    stem: str
    shard: str
    listing: str
    rows: NDArray[np.intp]
    image_ids: NDArray[np.int64]
    places: Mapping[Any, Places]


def write_part(part: Part) -> None:
    """A Ray task. The table is written last, and marks the part as whole."""
    stem, shard, listing, rows, image_ids, places = part
    if storage.exists(f"{stem}.parquet"):
        return
    vectors = {tower: stored.read() for tower, stored in places.items()}
    storage.write_bytes(f"{stem}.safetensors", safetensors.numpy.save(vectors))
    table = read_parquet(listing, ["key", "caption"])[rows]
    pairs = table.select(pl.lit(shard).alias("source"), pl.all(), pl.Series("image_id", image_ids))
    write_parquet(f"{stem}.parquet", pairs)


def image_ids(digests: Digests) -> NDArray[np.int64]:
    """63 bits of each digest: evenly spread over the non-negative integers."""
    return np.array(digests.view(">u8")[::2] >> 1, np.int64)
