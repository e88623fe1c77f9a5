"""Verifies a join by captions. Many ids are only positions, which another pool's rows share."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.pipeline.formats.fields.caption_hashes import CAPTION_HASH, caption_hashes
from equipoise.pipeline.stages.pairs import Pairs


class Verified(NamedTuple):
    """How the captions of the joined rows compare with those of their pairs."""

    # The pairs for which both sides have a caption, and those of them whose row has another one.
    compared: int = 0
    differing: int = 0
    # The key and the caption of the first such pair.
    example: tuple[str, str] | None = None

    @classmethod
    def merged(cls, parts: Iterable["Verified"]) -> "Verified":
        """Add up the results of several partitions."""
        compared, differing, examples = zip(*parts, strict=True)
        return cls(sum(compared), sum(differing), next(filter(None, examples), None))


def verify(pool: Pairs, number: int, joined: pa.Array) -> Verified:
    """Compare a partition's captions with the hashes of those in the rows that its pairs got."""
    if joined.null_count == len(joined):
        return Verified()
    pairs = pool.read(number, ["caption", CAPTION_HASH, "key", "piece", "item"])
    hashes = caption_hashes(pairs)
    differs = pc.not_equal(hashes, joined)
    compared = len(differs) - differs.null_count
    if not differs.true_count:
        return Verified(compared)
    # One row may serve all the captions of a sample, and can have only one of them.
    table = pl.DataFrame({"sample": sample_starts(pairs).cumsum(), "own": hashes, "its": joined})
    wrong = (
        table.with_row_index()
        .filter(pl.Series(differs))
        .join(table, left_on=["sample", "its"], right_on=["sample", "own"], how="anti")["index"]
    )
    if wrong.is_empty():
        return Verified(compared)
    first = pairs.slice(wrong.min(), 1).to_pylist()[0]
    return Verified(compared, len(wrong), (first["key"], first["caption"]))


def sample_starts(pairs: pa.Table) -> Array:
    """Mark the first pair of each sample."""
    starts = np.ones(len(pairs), np.bool_)
    piece, item = (pairs[name].to_numpy() for name in ("piece", "item"))
    starts[1:] = (piece[1:] != piece[:-1]) | (item[1:] != item[:-1])
    return starts
