"""What balancing would subtract from a new image's or text's scores.

With k ≥ 2 the loss hardly sees a constant added to all of one caption's scores, so a model need
not remove it, and ranking by plain dot products can collapse. Offsets put the balancing back.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from equipoise.training.sinkhorn import potentials

BANK_PAIRS = 4096
ROUNDS = 10
_BLOCK = 256


@dataclass(frozen=True)
class Bank:
    """Embeddings of training pairs, and the log-potentials that balance their logits."""

    images: Tensor
    texts: Tensor
    image_potentials: Tensor
    text_potentials: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, images: Tensor, texts: Tensor, scale: float) -> "Bank":
        u, v = potentials(scale * images @ texts.T, ROUNDS)
        return cls(images, texts, u, v, torch.tensor(scale))

    def text_offsets(self, texts: Tensor) -> Tensor:
        """logsumexp_b(scale · ⟨text, image_b⟩ − u_b) / scale, for each candidate text."""
        return self._offsets(texts, self.images, self.image_potentials)

    def image_offsets(self, images: Tensor) -> Tensor:
        return self._offsets(images, self.texts, self.text_potentials)

    def _offsets(self, candidates: Tensor, queries: Tensor, potential: Tensor) -> Tensor:
        scale, queries, potential = (
            float(self.scale),
            queries.to(candidates),
            potential.to(candidates),
        )
        blocks = (
            torch.addmm(-potential, block, queries.T, alpha=scale).logsumexp(1)
            for block in candidates.split(_BLOCK)
        )
        return torch.cat(list(blocks)) / scale
