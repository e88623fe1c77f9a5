"""Self-labelling by balancing: the paper's Example 1, which is SwAV's swapped prediction."""

import math

import torch
import torch.distributed as dist
from torch import Tensor

from equipoise.core.errors import InputError, quote


@torch.no_grad()
def balanced_assignments(
    scores: Tensor, k: int = 6, *, epsilon: float = 0.05, across_workers: bool = True
) -> Tensor:
    """Assign samples softly to clusters of about equal size, as SwAV does.

    `exp(scores / epsilon)` takes k balancing steps toward uniform marginals, starting with the
    samples. Each row is then scaled to sum to 1.

    Args:
        scores: The score of each sample for each cluster, as a matrix of samples × clusters.
        k: The number of balancing steps. Below 2, the result is a plain softmax.
        epsilon: The temperature. A lower one gives harder assignments.
        across_workers: Whether to balance over the rows of all workers, if there is a
            `torch.distributed` group. Every worker must then make this call, with any number of
            rows.

    Returns:
        A matrix of the same shape, whose rows sum to 1. It carries no gradient.

    Raises:
        InputError: If `k` is negative, or a score is not finite.
    """
    together = across_workers and dist.is_available() and dist.is_initialized()
    if not isinstance(k, int) or k < 0:
        raise InputError(f"k must be a whole number from 0, not {quote(k)}.")
    logits = _logits(scores, "epsilon", epsilon)
    # All workers must refuse together, or the others would wait for ever.
    faults = (~logits.isfinite()).sum()
    if together:
        dist.all_reduce(faults)
    if faults:
        raise InputError(f"scores must be finite, but {int(faults):,} of them are not.")
    # The uniform targets only add constants, which the next step removes.
    for _ in range(k // 2):
        logits = logits.log_softmax(dim=1)
        logits = logits - _log_cluster_mass(logits, together)
    return logits.softmax(dim=1)


def swapped_prediction_loss(
    first: Tensor,
    second: Tensor,
    k: int = 6,
    *,
    epsilon: float = 0.05,
    temperature: float = 0.1,
    across_workers: bool = True,
) -> Tensor:
    """Compute SwAV's loss, in which each of two views predicts the other's balanced assignments.

    Args:
        first: The scores of one view of each sample, as a matrix of samples × clusters.
        second: The scores of another view of the same samples.
        k: As for `balanced_assignments`.
        epsilon: As for `balanced_assignments`.
        temperature: The temperature of the predicting softmax.
        across_workers: As for `balanced_assignments`.

    Returns:
        The mean cross-entropy over this worker's samples, as `DistributedDataParallel` expects.

    Raises:
        InputError: If the two shapes differ, or a score is not finite.
    """
    if first.shape != second.shape:
        raise InputError(f"The views differ in shape: {(*first.shape,)} and {(*second.shape,)}.")

    def loss(labelled: Tensor, predicting: Tensor) -> Tensor:
        labels = balanced_assignments(labelled, k, epsilon=epsilon, across_workers=across_workers)
        predicted = _logits(predicting, "temperature", temperature).log_softmax(dim=1)
        return -(labels * predicted).sum() / max(len(labels), 1)

    return (loss(first, second) + loss(second, first)) / 2


def _logits(scores: Tensor, name: str, temperature: float) -> Tensor:
    if scores.ndim != 2 or scores.shape[1] == 0:
        raise InputError(f"scores must be samples × clusters, not of shape {(*scores.shape,)}.")
    if not 0 < temperature < math.inf:
        raise InputError(f"{name} must be positive and finite, not {quote(temperature)}.")
    return scores.to(torch.promote_types(scores.dtype, torch.float32)) / temperature


def _log_cluster_mass(logits: Tensor, together: bool) -> Tensor:
    """`logsumexp` over the samples. Workers exchange one number per cluster, never their rows."""
    own = logits.logsumexp(dim=0)
    if not together:
        return own
    gathered = [torch.empty_like(own) for _ in range(dist.get_world_size())]
    dist.all_gather(gathered, own)
    return torch.stack(gathered).logsumexp(dim=0)
