"""The scorer `pairs`: how well each caption fits its image, and how common its subject is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.recipe import DENSITY_POWER, PAIR_COLUMNS
from equipoise.pipeline.scoring.builtin.banks import (
    AlignmentBank,
    Bank,
    agreement,
    caption_ranks,
    density_bank,
    likeliest_scale,
)
from equipoise.pipeline.scoring.builtin.heads import LinearHead, canonical_heads, principal_head
from equipoise.pipeline.scoring.builtin.sample import Sample
from equipoise.pipeline.scoring.builtin.scorer import BuiltinScorer, FittedScorer
from equipoise.pipeline.scoring.builtin.vectors import FOLDS, PairVectors
from equipoise.pipeline.scoring.options import TOWERS, Tower
from equipoise.pipeline.scoring.request import Scoring
from equipoise.pipeline.scoring.running import LazyBatch

_BANK_PAIRS = 4096
# A pair costs the bank's size times its width, so wide vectors get a smaller bank.
_BANK_NUMBERS, _SMALLEST_BANK = 768 * 1024, 1024
_TRIAL_PAIRS = 1024
# Vectors of one width that agree this well share a space, and no heads are tried.
_SHARED_AGREEMENT, _POOR_AGREEMENT = 0.7, 0.6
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


class PairScores(BuiltinScorer):
    """The columns `cosine`, `alignment` and `density`."""

    name, columns = "pairs", PAIR_COLUMNS

    def settings(self, scoring: Scoring) -> Record:
        return {name: getattr(scoring.config, name) for name in ("heads", "k", "scale", "seed")}

    def prepare(self, scoring: Scoring) -> Sequence[Tower]:
        return TOWERS

    def fit(self, scoring: Scoring, sample: Sample, work: WorkFolder) -> FittedScorer:
        config, was_encoded = scoring.config, not scoring.vectors.own
        is_one_model = was_encoded and scoring.vectors.encoder.is_one_model
        job = _Fit(work, config.heads, config.k, config.scale, was_encoded, is_one_model)
        return scoring.engine.map("fit", _fit, [sample], job)[0]


@dataclass(frozen=True)
class _Fit:
    work: WorkFolder
    heads: str
    k: int
    scale: float | None
    was_encoded: bool
    # The towers of one model are known to share a space.
    is_one_model: bool


@dataclass(frozen=True)
class _FittedPairScores(FittedScorer):
    # One, or one for each fold of the pool, with heads that were fitted on the others.
    spaces: tuple[SharedSpace, ...]
    density: Density
    agreement: float
    warnings: tuple[str, ...]

    def __call__(self, batch: LazyBatch) -> Mapping[str, Any]:
        images, texts = batch.image_vectors, batch.text_vectors
        pairs = PairVectors(batch.rows, batch.image_ids % FOLDS, images, texts)
        cosine, alignment = np.empty((2, len(pairs)), np.float32)
        for fold, space in enumerate(self.spaces):
            own = pairs.folds == fold if len(self.spaces) > 1 else slice(None)
            cosine[own], alignment[own] = space.score(pairs[own])
        return {"cosine": cosine, "alignment": alignment, "density": self.density.of(pairs)}

    def finish(self, engine: Engine, parts: int) -> Record:
        return {
            "heads": "fit" if self.spaces[0].heads else "none",
            "scale": self.spaces[0].bank.for_images.scale,
            "agreement": self.agreement,
            "warnings": list(self.warnings),
        }


def _fit(stored: Sample, job: _Fit) -> _FittedPairScores:
    sample = stored.pairs()
    bank, trial = sample[:_BANK_PAIRS], sample[:_TRIAL_PAIRS]
    with threadpool_limits(1):
        density = Density.fit(sample)
        heads = _choose_heads(sample, density, job.heads, job.is_one_model)
        scale = job.scale or (_SCALE_OF_HEADS if heads else likeliest_scale(trial, _SCALES))
        by_fold: Sequence[Heads | None] = heads or [None]
        spaces = tuple(SharedSpace.fit(each, bank, scale, job.k) for each in by_fold)
        agreed = agreement(_by_fold(trial, heads) if heads else [trial])
    warnings = _warnings(sample, agreed, has_heads=bool(heads), was_encoded=job.was_encoded)
    return _FittedPairScores(job.work, spaces, density, agreed, tuple(warnings))


def _warnings(
    sample: PairVectors, agreed: float, *, has_heads: bool, was_encoded: bool
) -> Iterator[str]:
    """Yield the reasons to doubt the scores."""
    if agreed < _POOR_AGREEMENT:
        cause = (
            "the encoders do not suit this pool"
            if was_encoded
            else "the vectors are not in the table's order"
        )
        yield (
            f"An image is nearer its own caption than another only {agreed:.0%} of the "
            f"time, where chance gives 50%. Either most captions are wrong, or {cause}."
        )
    width = max(sample.images.shape[1], sample.texts.shape[1])
    if has_heads and len(sample) < (needed := min(_PAIRS_PER_DIMENSION * width, _ENOUGH_PAIRS)):
        yield (
            f"Heads were fitted on only {len(sample):,} pairs, and these vectors need about "
            f"{needed:,}. `alignment` will take many good captions for wrong ones. "
            "Score more pairs, or score the images with one image-text model (see --model)."
        )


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
    if may_share and _agree(sample):
        return None
    # Fitted on the pool as it is, heads would learn its commonest pairs and little else.
    weights = np.exp(-DENSITY_POWER * density.of(sample).astype(np.float64))
    heads = canonical_heads(sample, np.minimum(weights, _LARGEST_WEIGHT * weights.mean()))
    # A low agreement may only mean that many captions are wrong, which lowers that of heads too.
    return heads if not may_share or _beat_raw_vectors(heads, sample[:_CONTEST_PAIRS]) else None


def share_a_space(sample: Sample) -> bool:
    """Check whether image and text vectors of one width can be compared as they are."""
    return _agree(sample.pairs())


def _agree(sample: PairVectors) -> bool:
    return agreement([sample[:_TRIAL_PAIRS]]) >= _SHARED_AGREEMENT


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
