"""How well the pool covers each example of `--like`: the pair that is closest to it."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.errors import quote
from equipoise.core.output.folder import Record
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.builtin.examples import Examples
from equipoise.pipeline.scoring.builtin.heads import unit
from equipoise.pipeline.scoring.options import Tower
from equipoise.pipeline.scoring.running import LazyBatch

# Images this similar, after centring, are the same picture in another size or quality.
_COPY = 0.95
_EXAMPLES_LISTED, _CHARACTERS_KEPT = 100, 200
# Unrelated vectors come this close by chance, as a multiple of the expected highest cosine.
_MARGIN_OVER_CHANCE, _MOST_BY_CHANCE = 1.2, 0.5


class ClosestPairs:
    """Follows, through the batches of one part, which pair is closest to each example.

    Candidates are found on the principal components. Their similarity is then the cosine of the
    whole vectors, after the pool's mean is taken from both.
    """

    def __init__(self, examples: Vectors, centre: Vectors) -> None:
        self._examples, self._centre, self._pairs = examples, centre, 0
        self._logits, self._similarity = np.full((2, len(examples)), -np.inf, np.float32)
        # Without centring, which would make even unrelated vectors resemble each other.
        self._cosine = np.zeros(len(examples), np.float32)
        self._keys, self._captions = np.full((2, len(examples)), None, object)

    def watching(self, batch: LazyBatch, vectors: Vectors) -> Callable[[slice, Vectors], None]:
        """Return the function to call with the logits of each block of the batch."""
        keys, captions = (np.array(batch.column(name), object) for name in ("key", "caption"))
        self._pairs += len(batch)

        def watch(block: slice, logits: Vectors) -> None:
            highest = logits.max(axis=0)
            examples = np.flatnonzero(highest > self._logits)
            self._logits[examples] = highest[examples]
            pairs = block.start + logits[:, examples].argmax(axis=0)
            both = vectors[pairs], self._examples[examples]
            similarity = np.einsum("ij,ij->i", *(unit(each - self._centre) for each in both))
            is_closer = similarity > self._similarity[examples]
            examples, pairs = examples[is_closer], pairs[is_closer]
            self._similarity[examples] = similarity[is_closer]
            self._cosine[examples] = np.einsum("ij,ij->i", *both)[is_closer]
            self._keys[examples], self._captions[examples] = keys[pairs], captions[pairs]

        return watch

    def as_table(self) -> pa.Table:
        """Return a row for each example, with the count of the pairs that it was compared with."""
        texts = {"key": self._keys, "caption": self._captions}
        table = {name: pl.Series(each.tolist(), dtype=pl.String) for name, each in texts.items()}
        closest = pl.DataFrame({"similarity": self._similarity, "cosine": self._cosine, **table})
        shortened = pl.col(pl.String).str.slice(0, _CHARACTERS_KEPT)
        return closest.with_columns(shortened, pairs=pl.lit(self._pairs, pl.Int64)).to_arrow()


def describe_coverage(
    location: str, examples: Examples, tower: Tower, by_part: Iterable[pa.Table]
) -> Record:
    """Combine the parts' closest pairs into the manifest's list of examples, and its warnings."""
    closest, pairs = None, 0
    for own in map(pl.DataFrame, by_part):
        pairs += own["pairs"][0]
        if closest is not None:
            is_closer = own["similarity"] > closest["similarity"]
            own = pl.DataFrame([each.zip_with(is_closer, closest[each.name]) for each in own])
        closest = own
    assert closest is not None
    names = pl.Series("example", examples.names).str.slice(0, _CHARACTERS_KEPT)
    similarity = pl.col("similarity").cast(pl.Float64).clip(-1, 1).round(3)
    table = closest.select(names, similarity, "key", "caption")
    table = table.sort("similarity", maintain_order=True)
    warnings = [
        _copies(location, table) if tower == "image" and examples.tower != "text" else None,
        _unrelated(closest["cosine"], pairs, examples.vectors.shape[1]),
    ]
    return {
        "examples": {"from": location, "count": len(table), "kind": examples.kind, "tower": tower},
        "worst_covered": table.head(_EXAMPLES_LISTED).to_dicts(),
        "warnings": list(filter(None, warnings)),
    }


def _copies(location: str, table: pl.DataFrame) -> str | None:
    if not len(copies := table.filter(pl.col("similarity") >= _COPY)):
        return None
    example, _, key, _ = copies.row(-1)
    return (
        f"The pool has copies of {len(copies):,} of the {len(table):,} examples of --like: its "
        f"sample {quote(key)} is a copy of {quote(example)}. If {location} is a test set, results "
        "on it will be too good. Aim at other examples, and give the test set to "
        "`curate --exclude-near`."
    )


def _unrelated(cosines: pl.Series, pairs: int, width: int) -> str | None:
    chance = min(_MARGIN_OVER_CHANCE * math.sqrt(2 * math.log(pairs) / width), _MOST_BY_CHANCE)
    if (usual := np.median(cosines.to_numpy())) >= chance:
        return None
    return (
        f"Most examples of --like are no closer to the pool than chance, at a cosine of "
        f"{usual:.2f}. Either the pool holds nothing like them, or their vectors are from another "
        "encoder."
    )
