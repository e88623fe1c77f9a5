"""The random sample of the pool's vectors on which our scorers are fitted."""

import io
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder, random_stream
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.builtin.vectors import FOLDS, PairVectors
from equipoise.pipeline.scoring.options import TOWERS, Tower
from equipoise.pipeline.scoring.reader import ListedPart, PartReader, normalised
from equipoise.pipeline.scoring.request import Scoring

FEWEST_PAIRS = 16
# Heads need a larger sample than banks do. It comes from a bounded number of parts.
_SAMPLE_PAIRS, _SAMPLE_NUMBERS = 65_536, 65_536 * 2048
_PARTS_SAMPLED = 64


@dataclass(frozen=True)
class Sample:
    """A stored sample, which tasks load. Its pairs come in random order."""

    work: WorkFolder
    files: int
    seed: int

    def pairs(self) -> PairVectors:
        """Load the pairs that have both vectors."""
        (rows, ids, images), (_, _, texts) = map(self._load, TOWERS)
        pairs = PairVectors(rows, ids % FOLDS, images, texts)
        return pairs[self._order(~np.isnan(images[:, 0] + texts[:, 0]))]

    def vectors(self, tower: Tower) -> Vectors:
        """Load the vectors of one tower."""
        _, _, vectors = self._load(tower)
        return np.asarray(vectors[self._order(~np.isnan(vectors[:, 0]))])

    def _load(self, tower: Tower) -> list[Array]:
        files = (storage.read_bytes(self.work.part(at, tower)) for at in range(self.files))
        stored = [[np.load(file) for _ in range(3)] for file in map(io.BytesIO, files)]
        return [np.concatenate(each) for each in zip(*stored, strict=True)]

    def _order(self, is_sound: Array) -> Array:
        if (count := int(is_sound.sum())) < FEWEST_PAIRS:
            lacking = len(is_sound) - count
            cause = f" The other {lacking:,} have a broken image, or a vector that is zero or NaN."
            raise InputError(
                f"Scores compare pairs with each other, and need {FEWEST_PAIRS} or more. "
                f"Only {count} can be used.{cause * bool(lacking)}"
            )
        return np.flatnonzero(is_sound)[random_stream(self.seed, "order").permutation(count)]


def draw_sample(scoring: Scoring, towers: Collection[Tower], work: WorkFolder) -> Sample:
    """Store these towers' vectors of some pairs. The pairs are the same for either tower."""
    pool, seed = scoring.pool, scoring.config.seed
    if not pool.usable.any():
        raise InputError("No pair of the pool has both a caption and an image or vectors.")
    size = min(_SAMPLE_PAIRS, _SAMPLE_NUMBERS // (sum(pool.parts[0].widths) or 1))
    shares = _shares(pool.usable, size, seed).tolist()
    draws = zip(pool.sources(scoring.vectors.encoded), pool.usable.tolist(), shares, strict=True)
    jobs = [each for each in draws if each[2]]
    for tower in sorted(towers):
        work.commit_each(
            scoring.engine,
            f"{tower} sample",
            _draw,
            jobs,
            work,
            tower,
            seed,
            writes=work.parts(tower),
        )
    return Sample(work, len(jobs), seed)


def _shares(usable: Array, size: int, seed: int) -> Array:
    """Choose how many pairs each part gives to the sample."""
    rng = random_stream(seed, "parts")
    order = rng.permutation(len(usable))
    order = order[: max(_PARTS_SAMPLED, np.searchsorted(np.cumsum(usable[order]), size) + 1)]
    shares = np.zeros_like(usable)
    shares[order] = rng.multivariate_hypergeometric(usable[order], min(size, usable[order].sum()))
    return shares


def _draw(
    number: int, job: tuple[ListedPart, int, int], work: WorkFolder, tower: Tower, seed: int
) -> None:
    source, usable, size = job
    rng = random_stream(seed, "sample", source.first_row)
    reader = PartReader(source, np.sort(rng.choice(usable, size, replace=False)))
    vectors = reader.vectors(tower, range(size))
    reader.finish()
    arrays = source.first_row + reader.rows, reader.image_ids(range(size), vectors)
    with storage.atomic_writer(work.part(number, tower)) as file:
        for array in (*arrays, normalised(vectors)):
            np.save(file, array)
