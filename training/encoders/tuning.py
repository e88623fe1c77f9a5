"""A quicker copy of a frozen network: batch norms folded, and in half precision if asked."""

import copy
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

from equipoise.core.errors import InputError

FULL = "float32"
Forward = Callable[[Tensor], Tensor]

_SAME_COSINE, _USABLE_COSINE = 0.99999, 0.99
_TRIED_ON = 4


def best_precision(device: str) -> str:
    """Half precision only where the hardware has it, since emulating it is slower."""
    if device == "cuda":
        return "bfloat16" if torch.cuda.is_bf16_supported(including_emulation=False) else "float16"
    is_native = torch.cpu._is_avx512_bf16_supported()
    return "bfloat16" if is_native and torch.ops.mkldnn._is_mkldnn_bf16_supported() else FULL


def tuned(network: nn.Module, precision: str, batch: Tensor, name: str) -> Forward:
    """Each change is tried on the start of this batch, against the network as it was."""
    batch = batch[:_TRIED_ON]
    has_norms = any(isinstance(each, nn.BatchNorm2d) for each in network.modules())
    if precision == FULL and not has_norms:
        return network
    expected = network(batch)
    quick = _folded(copy.deepcopy(network), batch)
    if not _least_cosine(quick(batch), expected) >= _SAME_COSINE:
        quick = copy.deepcopy(network)
    if precision == FULL:
        return quick
    for layer in quick.modules():
        if isinstance(layer, nn.Conv2d | nn.Linear):
            layer.to(getattr(torch, precision))
    forward = partial(_in_half, quick, getattr(torch, precision))
    if not (cosine := _least_cosine(forward(batch), expected)) >= _USABLE_COSINE:
        raise InputError(
            f"{name} is not sound in {precision}: its vectors have a cosine of {cosine:.3f} to "
            f"those in {FULL}. Pass --precision {FULL}."
        )
    return forward


def _in_half(network: nn.Module, kind: torch.dtype, batch: Tensor) -> Tensor:
    with torch.autocast(batch.device.type, kind):
        vectors: Tensor = network(batch)
    return vectors


def _least_cosine(found: Tensor, expected: Tensor) -> float:
    cosines = torch.cosine_similarity(found.double(), expected.double(), eps=1e-30)
    return float(cosines.masked_fill(~expected.any(1), 1).min())


def _folded(network: nn.Module, batch: Tensor) -> nn.Module:
    """A run shows which norms take a convolution's output, whatever the architecture."""
    latest: list[tuple[nn.Conv2d, Tensor]] = []
    pairs: dict[nn.BatchNorm2d, nn.Conv2d] = {}

    def watch(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        if isinstance(layer, nn.Conv2d):
            latest[:] = [(layer, output)]
        elif isinstance(layer, nn.BatchNorm2d) and latest and inputs[0] is latest[0][1]:
            pairs[layer] = latest.pop()[0]

    hooks = [each.register_forward_hook(watch) for each in network.modules()]
    network(batch)
    for hook in hooks:
        hook.remove()
    for name, norm in list(network.named_modules()):
        if isinstance(norm, nn.BatchNorm2d) and norm in pairs and norm.running_mean is not None:
            assert norm.running_var is not None
            statistics, layer = (norm.running_mean, norm.running_var, norm.eps), pairs[norm]
            layer.weight, layer.bias = fuse_conv_bn_weights(
                layer.weight, layer.bias, *statistics, norm.weight, norm.bias
            )
            # timm's norms hold their activation.
            network.set_submodule(name, nn.Sequential(*norm.children()))
    return network
