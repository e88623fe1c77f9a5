"""Rules that give the weights of any block's pairs. Over the whole pool they sum to 1."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from equipoise.core.compiled import Array
from equipoise.pipeline.balancing.block import Block
from equipoise.pipeline.balancing.step import Vector, scaling


class Weights(Protocol):
    def of(self, block: Block) -> Vector: ...


def rarest_or_all(block: Block, rarest_by: Vector | None) -> Block:
    return block if rarest_by is None else block.rarest(rarest_by)


@dataclass(frozen=True)
class BalanceWeights:
    """`w = u · (A v)`, where u is the X step that was taken against `v_before`."""

    v_before: Vector
    v: Vector
    pairs: int
    # The counts by which `single` keeps each pair's rarest keyword.
    rarest_by: Vector | None

    def of(self, block: Block) -> Vector:
        joint = rarest_or_all(block, self.rarest_by)
        return scaling(1 / self.pairs, joint.times(self.v_before)) * joint.times(self.v)


@dataclass(frozen=True)
class PooledWeights:
    """`w[i] = Π_r mean(ratios[r][j] for j in the keywords of i)`."""

    ratios: tuple[Vector, ...]

    def of(self, block: Block) -> Vector:
        per_keyword = scaling(1.0, block.lengths.astype(np.float64))
        w = np.ones(len(block))
        for ratios in self.ratios:
            w *= block.times(ratios) * per_keyword
        return w


@dataclass(frozen=True)
class KeepChances:
    """`(1 − Π_j (1 − min(1, T / c[j]))) / total`."""

    log_miss: Vector
    total: float

    @classmethod
    def at(cls, threshold: int | Array, counts: Vector, total: float = 1.0) -> "KeepChances":
        with np.errstate(divide="ignore"):
            return cls(np.log1p(-np.minimum(1.0, threshold / counts)), total)

    def of(self, block: Block) -> Vector:
        return np.asarray(np.abs(np.expm1(block.times(self.log_miss))) / self.total)
