"""All that scoring learns from a sample of the pool, and the scores that it then gives any pair."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from equipoise.core.errors import InputError
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.recipe import DENSITY_POWER
from equipoise.pipeline.scoring.banks import (
    AlignmentBank,
    Bank,
    agreement,
    caption_ranks,
    density_bank,
    likeliest_scale,
)
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.heads import LinearHead, canonical_heads, principal_head
from equipoise.pipeline.scoring.vectors import PairVectors

# Raise this when the scores change, so that no job resumes from parts that were scored otherwise.
SCORER_VERSION = 2
FEWEST_PAIRS = 16
_BANK_PAIRS = 4096
# A pair costs the bank's size times its width, so wide vectors get a smaller bank.
_BANK_NUMBERS, _SMALLEST_BANK = 768 * 1024, 1024
_TRIAL_PAIRS = 1024
# Vectors of one width that agree this well share a space, and no heads are tried.
_SHARED_AGREEMENT = 0.7
_SCALES = np.geomspace(5, 100, 14)
_SCALE_OF_HEADS = 20.0
# Of a pair in fitting heads, as a multiple of the mean.
_LARGEST_WEIGHT = 20
# Heads must beat raw vectors of one width by this many standard errors, on this many pairs.
_STANDARD_ERRORS, _CONTEST_PAIRS = 3, 8192
# Heads need this many pairs for each dimension of the wider vectors, or this many in all.
_PAIRS_PER_DIMENSION, _ENOUGH_PAIRS = 20, 5000

# For images and for texts.
Heads = tuple[LinearHead, LinearHead]


@dataclass(frozen=True)
class Density:
    """The mean of the image's density among images, and the text's among texts."""

    heads: tuple[LinearHead, ...]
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

    heads: Heads | None
    bank: AlignmentBank

    @classmethod
    def fit(cls, heads: Heads | None, pairs: PairVectors, scale: float, k: int) -> "SharedSpace":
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
    sample_size: int
    # How large a sample its heads need before they can be trusted; 0 without heads.
    pairs_needed: int = 0

    @classmethod
    def fit(cls, sample: PairVectors, config: ScoreConfig, is_one_model: bool) -> "Scorer":
        """Fit on a sample that is in random order. The towers of one model share a space."""
        if len(sample) < FEWEST_PAIRS:
            raise InputError(
                f"Scores compare pairs with each other, and need {FEWEST_PAIRS} or more. "
                f"Only {len(sample)} can be used."
            )
        density = Density.fit(sample)
        bank, trial = sample[:_BANK_PAIRS], sample[:_TRIAL_PAIRS]
        if (heads := _choose_heads(sample, density, config.heads, is_one_model)) is None:
            scale = config.scale or likeliest_scale(trial, _SCALES)
            space = SharedSpace.fit(None, bank, scale, config.k)
            return cls((space,), density, agreement([trial]), len(sample))
        scale = config.scale or _SCALE_OF_HEADS
        spaces = tuple(SharedSpace.fit(each, bank, scale, config.k) for each in heads)
        width = max(sample.images.shape[1], sample.texts.shape[1])
        needed = min(_PAIRS_PER_DIMENSION * width, _ENOUGH_PAIRS)
        return cls(spaces, density, agreement(_by_fold(trial, heads)), len(sample), needed)

    def score(self, pairs: PairVectors) -> Vectors:
        """Compute `cosine`, `alignment` and `density`, as the three rows of a matrix."""
        scores = np.empty((3, len(pairs)), np.float32)
        for fold, space in enumerate(self.spaces):
            own = pairs.folds == fold if len(self.spaces) > 1 else slice(None)
            scores[:2, own] = space.score(pairs[own])
        scores[2] = self.density.of(pairs)
        return scores


def _choose_heads(
    sample: PairVectors, density: Density, wanted: str, is_one_model: bool
) -> list[Heads] | None:
    """Fit the heads of each fold, or return None where the vectors are better as they are."""
    image, text = sample.images.shape[1], sample.texts.shape[1]
    if wanted == "none" and image != text:
        raise InputError(
            f"--heads none needs vectors of one width, and these are {image:,} and {text:,} wide."
        )
    may_share = wanted == "auto" and image == text
    if wanted == "none" or (may_share and is_one_model):
        return None
    if may_share and agreement([sample[:_TRIAL_PAIRS]]) >= _SHARED_AGREEMENT:
        return None
    # Fitted on the pool as it is, heads would learn its commonest pairs and little else.
    weights = np.exp(-DENSITY_POWER * density.of(sample).astype(np.float64))
    heads = canonical_heads(sample, np.minimum(weights, _LARGEST_WEIGHT * weights.mean()))
    # A low agreement may only mean that many captions are wrong, which lowers that of heads too.
    return heads if not may_share or _beat_raw_vectors(heads, sample[:_CONTEST_PAIRS]) else None


def _beat_raw_vectors(heads: list[Heads], pairs: PairVectors) -> bool:
    """Check that heads rank captions better than the raw vectors do, by more than chance could."""
    under_heads, raw = (
        np.concatenate([caption_ranks(group) for group in _by_fold(pairs, each)])
        for each in (heads, [None] * len(heads))
    )
    gains = under_heads - raw
    return bool(gains.mean() > _STANDARD_ERRORS * gains.std() / np.sqrt(len(gains)))


def _by_fold(pairs: PairVectors, heads: Sequence[Heads | None]) -> list[PairVectors]:
    """Project each fold's pairs by the heads that were fitted without them."""
    folds = (_projected(each, pairs[pairs.folds == fold]) for fold, each in enumerate(heads))
    return [each for each in folds if len(each) > 1]


def _projected(heads: Heads | None, pairs: PairVectors) -> PairVectors:
    if heads is None:
        return pairs
    return replace(pairs, images=heads[0](pairs.images), texts=heads[1](pairs.texts))


def _in_order(pairs: PairVectors) -> PairVectors:
    return pairs[np.argsort(pairs.rows)]
