"""Retrieval between images and their captions, for held-out pairs and for benchmarks."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from equipoise.training.offsets import Bank

_QUERY_BLOCK = 512


@dataclass(frozen=True)
class Rankings:
    """For each query, whether its best, second best, … candidate is relevant."""

    images_found: Tensor
    texts_found: Tensor
    captions_per_image: Tensor

    def metrics(self, depths: Sequence[int]) -> dict[str, float]:
        """`recall@K` counts queries that found anything; `average_recall@K`, the share found."""
        values = {}
        for depth in depths:
            for name, found, relevant in (
                ("image", self.images_found, 1),
                ("text", self.texts_found, self.captions_per_image),
            ):
                hits = found[:, :depth].sum(1).double()
                values[f"{name}_retrieval_recall@{depth}"] = float((hits > 0).double().mean())
                values[f"{name}_retrieval_average_recall@{depth}"] = float((hits / relevant).mean())
        return values


def rank(images: Tensor, texts: Tensor, owners: Tensor, depth: int, bank: Bank | None) -> Rankings:
    """Rank unit embeddings both ways; text t belongs to image `owners[t]`."""
    best_images = _best(texts, images, depth, bank.image_offsets(images) if bank else 0).cpu()
    best_texts = _best(images, texts, depth, bank.text_offsets(texts) if bank else 0).cpu()
    return Rankings(
        images_found=best_images == owners[:, None],
        texts_found=owners[best_texts] == torch.arange(len(images))[:, None],
        captions_per_image=owners.bincount(minlength=len(images)),
    )


def _best(queries: Tensor, candidates: Tensor, depth: int, offsets: Tensor | int) -> Tensor:
    depth = min(depth, len(candidates))
    scores = (block @ candidates.T - offsets for block in queries.split(_QUERY_BLOCK))
    return torch.cat([block.topk(depth).indices for block in scores])
