"""Choosing a learning rate by retrieval on held-out pairs."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import torch

from equipoise.core.errors import InputError
from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.training.fitting.batches import Batch, Selection, TrainingPairs
from equipoise.training.fitting.loop import DivergedError, Loop
from equipoise.training.fitting.replica import Replica
from equipoise.training.model import Checkpoint
from equipoise.training.recipe import Recipe
from equipoise.training.retrieval import rank

DEFAULT_HOLDOUT = 0.05
# From this many steps in all, `auto` gives separate runs to Ray, whose workers share no GIL.
LOCAL_STEPS = 10_000
_DEPTH = 5
# With no more candidates than the depth, every model has a recall of 1.
_FEWEST_IMAGES = _DEPTH + 1


def held_out_pairs(pairs: TrainingPairs) -> Batch:
    """Return the pairs that are kept out of training, if there are enough to score."""
    held = pairs.held_out()
    if (images := len(held.image_ids.unique())) < _FEWEST_IMAGES or not pairs.size:
        raise InputError(
            f"Holding out {pairs.selection.holdout:.0%} leaves {images} images to score and "
            f"{pairs.size:,} pairs to train on. Change --holdout, or give one --learning-rate."
        )
    return held


@torch.no_grad()
def held_out_recall(learnt: Checkpoint, held: Batch) -> dict[str, float]:
    """Recall@5 both ways, with offsets."""
    _, owners, counts = held.image_ids.unique_consecutive(return_inverse=True, return_counts=True)
    device = learnt.bank.images.device
    images = learnt.heads.image(held.images[counts.cumsum(0) - 1].to(device))
    texts = learnt.heads.text(held.texts.to(device))
    recalls = rank(images, texts, owners, _DEPTH, learnt.bank).metrics([_DEPTH])
    return {name: value for name, value in recalls.items() if "average" not in name}


def trial(run: tuple[Selection, Recipe], device: str) -> float | None:
    """Train at one rate, and return the mean held-out recall, or None if it diverges."""
    selection, recipe = run
    reuse_freed_memory()
    pairs = TrainingPairs(replace(selection, holdout=selection.holdout or DEFAULT_HOLDOUT))
    held = held_out_pairs(pairs)
    loop = Loop(pairs, recipe, Replica(device=device))
    try:
        deque(loop.run(), maxlen=0)
        loop.check()
    except DivergedError:
        return None
    recalls = held_out_recall(loop.checkpoint(), held).values()
    return sum(recalls) / len(recalls)


def best_rate(rates: Sequence[float], scores: Sequence[float | None]) -> float:
    """Choose the learning rate with the highest score. A score of None means that it diverged."""
    scored = {rate: score for rate, score in zip(rates, scores, strict=True) if score is not None}
    if not scored:
        raise InputError("Training diverged at every learning rate. Give a lower --learning-rate.")
    return max(scored, key=scored.__getitem__)
