"""Scores against a bank of other pairs. A pair that is in a bank is never compared with itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from equipoise.core.compiled import vector_kernel
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.builtin.vectors import PairVectors
from equipoise.pipeline.scoring.reader import Numbers

# A block of similarities that stays in the processor's cache.
_BLOCK = 256
# Below this, exponentials in float32 turn subnormal, which is slow.
_LEAST_EXPONENT = -80.0
_LEAST_LOGIT = -1e9
_NEIGHBOUR_TEMPERATURE, _NEAREST_COSINE = 0.1, 0.9


@dataclass(frozen=True)
class Bank:
    """Reference vectors, against which it computes a weighted log-sum-exp of similarities.

    That is `x ↦ log Σ_b exp(scale · min(⟨x, vectors[b]⟩, ceiling) − potentials[b])`.
    """

    # The rows of the vectors in the pool, ascending; None if no query is ever one of them.
    rows: Numbers | None
    vectors: Vectors
    potentials: Vectors
    scale: float
    ceiling: float | None = None

    def log_sums(
        self,
        rows: Numbers | None,
        queries: Vectors,
        watch: Callable[[slice, Vectors], None] | None = None,
    ) -> Vectors:
        """Compute the sum for each query. `rows` are their rows in the pool.

        `watch` is shown the logits of each block of queries.
        """
        places, is_in_bank = np.zeros(len(queries), np.intp), np.zeros(len(queries), np.bool_)
        if self.rows is not None and rows is not None:
            places = np.searchsorted(self.rows, rows).clip(max=len(self.rows) - 1)
            is_in_bank = (self.rows[places] == rows) & (len(self.rows) > 1)
        scaled, sums = np.float32(self.scale) * self.vectors.T, np.empty(len(queries), np.float32)
        least = self.potentials.min()
        factors = np.exp(np.maximum(least - self.potentials, _LEAST_EXPONENT / 2))
        ceiling = np.float32(self.scale * self.ceiling if self.ceiling else np.inf)
        for block in (slice(start, start + _BLOCK) for start in range(0, len(queries), _BLOCK)):
            logits = queries[block] @ scaled
            logits[is_in_bank[block], places[block][is_in_bank[block]]] = _LEAST_LOGIT
            if watch:
                watch(block, logits)
            largest = np.minimum(logits.max(axis=1), ceiling)
            _sum_exponentials(logits, largest, factors, sums[block])
            sums[block] = np.log(sums[block]) + largest - least
        return sums


@vector_kernel
def _sum_exponentials(logits: Vectors, largest: Vectors, factors: Vectors, sums: Vectors) -> None:
    """`exp(clip(logits − largest, −40, 0)) @ factors`, in one pass where NumPy takes five.

    exp(x) is Taylor's polynomial at x / 64, squared six times. It is right to five digits.
    """
    f = np.float32
    for row in range(len(logits)):
        total, top = f(0), largest[row]
        for column in range(len(factors)):
            x = max(min(logits[row, column] - top, f(0)), f(_LEAST_EXPONENT / 2)) * f(1 / 64)
            power = f(1 / 120) + x * (f(1 / 720) + x * (f(1 / 5040) + x * f(1 / 40320)))
            power = f(1) + x * (
                f(1) + x * (f(1 / 2) + x * (f(1 / 6) + x * (f(1 / 24) + x * power)))
            )
            for _ in range(6):
                power *= power
            total += power * factors[column]
        sums[row] = total


@dataclass(frozen=True)
class AlignmentBank:
    """The paper's balancing, carried from a bank's logits over to any other pair."""

    for_images: Bank
    for_texts: Bank
    steps: int

    @classmethod
    def fit(cls, bank: PairVectors, scale: float, steps: int) -> "AlignmentBank":
        """Normalise the rows and columns of `exp(scale · ⟨image, text⟩)` in turn."""
        u, v = np.zeros((2, len(bank)), np.float32)

        def kernels() -> tuple[Bank, Bank]:
            return Bank(bank.rows, bank.texts, v, scale), Bank(bank.rows, bank.images, u, scale)

        # In place, since the matrix is large.
        matrix = (scale * bank.images @ bank.texts.T).astype(np.float64)
        # Like any other pair, one of the bank is balanced against the rest.
        np.fill_diagonal(matrix, -np.inf)
        matrix -= (shift := matrix.max())
        np.exp(np.maximum(matrix, -600, out=matrix), out=matrix)
        columns = np.ones(len(bank))
        for _ in range(steps // 2):
            rows = 1 / (matrix @ columns)
            columns = 1 / (rows @ matrix)
            u, v = (shift - np.log(rows)).astype(np.float32), -np.log(columns).astype(np.float32)
        return cls(*kernels(), steps)

    def alignments(self, pairs: PairVectors, cosines: Vectors) -> Vectors:
        """Compute the log of how many times likelier than chance each caption is for its image."""
        logits = np.float32(self.for_images.scale) * cosines
        u = self.for_images.log_sums(pairs.rows, pairs.images)
        v = self.for_texts.log_sums(pairs.rows, pairs.texts)
        odds = [logits - u, logits - v] if self.steps == 1 else [logits - u - v]
        # As in a batch, the pair is one of the candidates, which bounds its score by their number.
        chances = [-np.logaddexp(0, -each) for each in odds]
        size = np.log(len(self.for_images.vectors))
        return np.asarray(np.mean(chances, axis=0) + size, np.float32)


def density_bank(rows: Numbers, points: Vectors) -> Bank:
    """Make the bank that measures how crowded a point's neighbourhood is.

    Near copies count no more than close neighbours, or a few of them would decide the result.
    """
    potentials = np.zeros(len(rows), np.float32)
    return Bank(rows, points, potentials, 1 / _NEIGHBOUR_TEMPERATURE, _NEAREST_COSINE)


def likeliest_scale(bank: PairVectors, scales: NDArray[np.float64]) -> float:
    """Choose the scale at which the bank's images and texts best pick each other out."""
    cosines = bank.images @ bank.texts.T

    def loss(scale: float) -> float:
        logits = np.float32(scale) * cosines
        return float((logsumexp(logits, 0) + logsumexp(logits, 1) - 2 * logits.diagonal()).mean())

    return float(min(scales, key=loss))


def caption_ranks(group: PairVectors) -> Vectors:
    """Compute, for each image, the share of the group's other captions that its own one beats."""
    images, texts = (each - each.mean(axis=0) for each in (group.images, group.texts))
    cosines = images @ texts.T
    wins = np.sign(cosines.diagonal()[:, None] - cosines).sum(axis=1)
    return np.asarray((1 + wins / (len(group) - 1)) / 2)


def agreement(groups: list[PairVectors]) -> float:
    """Measure how often an image is nearer its own caption than another of its group.

    Chance is a half. Wrong captions pull it toward that, however good the vectors are.
    """
    ranks = np.concatenate([caption_ranks(group) for group in groups])
    others = np.concatenate([np.full(len(group), len(group) - 1) for group in groups])
    return float(np.average(ranks, weights=others))
