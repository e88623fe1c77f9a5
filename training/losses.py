"""The CLIP loss with any number of balancing steps."""

import numbers
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from equipoise.training.sinkhorn import Scaling, normalised


def balanced_clip_loss(logits: Tensor, k: int = 2) -> Tensor:
    """Compute the CLIP loss with k balancing steps in place of one softmax.

    The rows and columns of `exp(logits)` are normalised in turn, k times in all. The loss is minus
    the mean logarithm of the diagonal, averaged over starting with the rows and starting with the
    columns.

    Args:
        logits: A square matrix, in which `logits[i, j]` scores image i against text j. The true
            pairs are on the diagonal. Set another entry to `-inf` to keep it from being a negative.
        k: The number of steps. 1 gives the usual CLIP loss, and 0 normalises the matrix once, as a
            whole.

    Returns:
        The loss, as a scalar tensor of at least float32. For k ≥ 2 it has first derivatives only.

    Raises:
        ValueError: If `logits` is not a square matrix, or `k` is negative.
    """
    _check_steps(k)
    if logits.ndim != 2 or logits.shape[0] != logits.shape[1] or not len(logits):
        raise ValueError(f"logits must be a square matrix, not of shape {tuple(logits.shape)}")
    with torch.autocast(logits.device.type, enabled=False):
        logits = _at_least_float32(logits)
        if k == 0:
            return logits.logsumexp((0, 1)) - logits.diagonal().mean()
        return (_one_order(logits, k) + _one_order(logits.T, k)) / 2


def _one_order(logits: Tensor, k: int) -> Tensor:
    if k >= 2 and (scaling := Scaling.of(logits, k)).is_exact():
        loss: Tensor = _ScaledLoss.apply(logits, scaling)
        return loss
    return -normalised(logits, k).diagonal().mean()


class _ScaledLoss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logits: Tensor, scaling: Scaling) -> Tensor:
        ctx.save_for_backward(*vars(scaling).values())
        return -scaling.log_diagonal().mean()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        with torch.autocast(upstream.device.type, enabled=False):
            gradient = Scaling(*ctx.saved_tensors).potential_gradient()
        gradient.diagonal().sub_(1)
        return gradient.mul_(upstream / len(gradient)), None


class BalancedClipLoss(nn.Module):
    """A replacement for open_clip's `ClipLoss` that computes `balanced_clip_loss`.

    Args:
        k: The number of balancing steps. 1 gives the usual CLIP loss.
        local_loss: Accepted so that existing calls work. It has no effect, because balancing needs
            the whole matrix of logits.
        gather_with_grad: Whether gradients flow through the features gathered from other workers.
        cache_labels: Accepted so that existing calls work. It has no effect.
        rank: This worker's rank.
        world_size: The number of workers. Above 1, features are gathered from all of them.
    """

    def __init__(
        self,
        k: int = 2,
        *,
        local_loss: bool = False,
        gather_with_grad: bool = False,
        cache_labels: bool = False,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        super().__init__()
        _check_steps(k)
        self.k, self.gather_with_grad = k, gather_with_grad
        self.rank, self.world_size = rank, world_size

    def forward(
        self,
        image_features: Tensor,
        text_features: Tensor,
        logit_scale: Tensor | float,
        logit_bias: Tensor | None = None,
        output_dict: bool = False,
    ) -> Tensor | dict[str, Tensor]:
        """Compute the loss of a batch, in at least float32.

        Args:
            image_features: The image embeddings, with one row of length 1 for each pair.
            text_features: The text embeddings, in the same order.
            logit_scale: The factor that turns cosines into logits.
            logit_bias: A number to add to every logit.
            output_dict: Whether to return `{"contrastive_loss": loss}` instead of the loss itself.
        """
        if self.world_size > 1:
            from open_clip.loss import gather_features

            image_features, text_features = gather_features(
                image_features,
                text_features,
                gather_with_grad=self.gather_with_grad,
                rank=self.rank,
                world_size=self.world_size,
            )
        # At scale 100, logits in bfloat16 would be rounded to the nearest half.
        with torch.autocast(image_features.device.type, enabled=False):
            images, texts = _at_least_float32(image_features), _at_least_float32(text_features)
            logits = (logit_scale * images) @ texts.T
            loss = balanced_clip_loss(logits if logit_bias is None else logits + logit_bias, self.k)
        return {"contrastive_loss": loss} if output_dict else loss


def _at_least_float32(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _check_steps(k: int) -> None:
    if not isinstance(k, numbers.Integral) or k < 0:
        raise ValueError(f"k must be a whole number of steps, 0 or more, not {k!r}")
