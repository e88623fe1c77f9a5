"""The CLIP loss with any number of balancing steps."""

import numbers
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from equipoise.training.sinkhorn import Scaling, normalised


def balanced_clip_loss(logits: Tensor, k: int = 2) -> Tensor:
    """Minus the mean log-probability of the true pairs, after k balancing steps.

    `logits[i, j]` scores image i against text j; -inf off the diagonal excludes a negative.
    Rows and columns are normalised in turn, k times in all, and the two orders are averaged.
    k = 1 is the usual CLIP loss; k = 0 normalises the matrix once, as a whole.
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
    """`balanced_clip_loss`, built and called like open_clip's `ClipLoss`.

    Balancing needs the whole matrix, so `local_loss` saves no memory here. It and `cache_labels`
    are accepted so that existing calls work.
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
