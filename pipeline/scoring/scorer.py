"""All that scoring learns from a sample of the pool, and the scores that it then gives any pair."""

from dataclasses import dataclass, replace

import numpy as np

from equipoise.core.errors import InputError
from equipoise.pipeline.config import DENSITY_POWER
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.banks import (
    AlignmentBank,
    Bank,
    agreement,
    density_bank,
    likeliest_scale,
)
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.heads import Head, canonical_heads, principal_head
from equipoise.pipeline.scoring.vectors import PairVectors

FEWEST_PAIRS = 16
_BANK_PAIRS = 4096
# A pair costs the bank's size times its width, so wide vectors get a smaller bank.
_BANK_NUMBERS, _SMALLEST_BANK = 768 * 1024, 1024
_TRIAL_PAIRS = 1024
_SHARED_AGREEMENT = 0.7
_SCALES = np.geomspace(5, 100, 14)
_SCALE_OF_HEADS = 20.0
# Of a pair in fitting heads, as a multiple of the mean.
_LARGEST_WEIGHT = 20


@dataclass(frozen=True)
class Density:
    """The mean of the image's density among images, and the text's among texts."""

    heads: tuple[Head, ...]
    banks: tuple[Bank, ...]

    @classmethod
    def fit(cls, sample: PairVectors) -> "Density":
        """Fit the heads and banks on the start of a sample."""
        bank = _in_order(sample[:_BANK_PAIRS])
        towers = (bank.images, bank.texts)
        heads = tuple(map(principal_head, towers))
        points = (head(each) for head, each in zip(heads, towers, strict=True))
        return cls(heads, tuple(density_bank(bank.rows, each) for each in points))

    def of(self, pairs: PairVectors) -> Vectors:
        """Compute the density of each pair."""
        towers = zip(self.heads, self.banks, (pairs.images, pairs.texts), strict=True)
        image, text = (bank.log_sums(pairs.rows, head(each)) for head, bank, each in towers)
        return np.asarray((image + text) / 2)


@dataclass(frozen=True)
class SharedSpace:
    """The space in which images and texts are compared: under fitted heads, or as they are."""

    heads: tuple[Head, Head] | None
    bank: AlignmentBank

    @classmethod
    def fit(
        cls, heads: tuple[Head, Head] | None, pairs: PairVectors, scale: float, k: int
    ) -> "SharedSpace":
        """Balance a bank of these pairs in `k` steps."""
        pairs = _projected(heads, pairs)
        size = max(_BANK_NUMBERS // pairs.images.shape[1], _SMALLEST_BANK)
        return cls(heads, AlignmentBank.fit(_in_order(pairs[:size]), scale, k))

    def score(self, pairs: PairVectors) -> tuple[Vectors, Vectors]:
        """Compute each pair's `cosine` and `alignment`."""
        pairs = _projected(self.heads, pairs)
        cosines = np.einsum("ij,ij->i", pairs.images, pairs.texts)
        return cosines, self.bank.alignments(pairs, cosines)


@dataclass(frozen=True)
class Scorer:
    """Gives any pair its scores, from what it learnt on a sample of the pool."""

    # One, or one for each fold of the pool, with heads that were fitted on the others.
    spaces: tuple[SharedSpace, ...]
    density: Density
    agreement: float

    @classmethod
    def fit(cls, sample: PairVectors, config: ScoreConfig) -> "Scorer":
        """Fit on a sample that is in random order."""
        if len(sample) < FEWEST_PAIRS:
            raise InputError(
                f"Scores compare pairs with each other, and need {FEWEST_PAIRS} or more. "
                f"Only {len(sample)} can be used."
            )
        density = Density.fit(sample)
        bank, trial = sample[:_BANK_PAIRS], sample[:_TRIAL_PAIRS]
        if _shares_a_space(trial, config.heads):
            scale = config.scale or likeliest_scale(trial, _SCALES)
            return cls((SharedSpace.fit(None, bank, scale, config.k),), density, agreement([trial]))
        # Fitted on the pool as it is, heads would learn its commonest pairs and little else.
        weights = np.exp(-DENSITY_POWER * density.of(sample).astype(np.float64))
        heads = canonical_heads(sample, np.minimum(weights, _LARGEST_WEIGHT * weights.mean()))
        scale = config.scale or _SCALE_OF_HEADS
        spaces = tuple(SharedSpace.fit(each, bank, scale, config.k) for each in heads)
        unseen = [_projected(each, trial[trial.folds == fold]) for fold, each in enumerate(heads)]
        return cls(spaces, density, agreement([each for each in unseen if len(each) > 1]))

    def score(self, pairs: PairVectors) -> Vectors:
        """Compute `cosine`, `alignment` and `density`, as the three rows of a matrix."""
        scores = np.empty((3, len(pairs)), np.float32)
        for fold, space in enumerate(self.spaces):
            own = pairs.folds == fold if len(self.spaces) > 1 else slice(None)
            scores[:2, own] = space.score(pairs[own])
        scores[2] = self.density.of(pairs)
        return scores


def _shares_a_space(sample: PairVectors, heads: str) -> bool:
    image, text = sample.images.shape[1], sample.texts.shape[1]
    if heads == "none" and image != text:
        raise InputError(
            f"--heads none needs vectors of one width, and these are {image:,} and {text:,} wide."
        )
    if heads != "auto":
        return heads == "none"
    return image == text and agreement([sample]) >= _SHARED_AGREEMENT


def _projected(heads: tuple[Head, Head] | None, pairs: PairVectors) -> PairVectors:
    if heads is None:
        return pairs
    return replace(pairs, images=heads[0](pairs.images), texts=heads[1](pairs.texts))


def _in_order(pairs: PairVectors) -> PairVectors:
    return pairs[np.argsort(pairs.rows)]
