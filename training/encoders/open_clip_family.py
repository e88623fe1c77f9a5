"""`open_clip:ARCH/TAG`, `open_clip:ARCH/FILE` and `open_clip:FOLDER`: either tower of a CLIP."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import open_clip
from torch import Tensor, nn

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import (
    TOKENIZER_PROBE,
    Encoder,
    Tower,
    local_path,
    require_safetensors,
)

_PREPROCESSING = ("size", "mode", "mean", "std", "interpolation", "resize_mode", "fill_color")
# The classes of open_clip 4.3's own towers, for fingerprints that were stored with them in.
_COMMON_LAYERS = {"Attention", "CLIP", "Conv2d", "Dropout", "Embedding", "Identity", "LayerNorm"}
_COMMON_LAYERS |= {"Linear", "ModuleList", "ResidualAttentionBlock", "Sequential", "Transformer"}
_VISUAL_LAYERS = (
    {"VisionTransformer"},
    {"AttentionPool2d", "AvgPool2d", "BatchNorm2d", "Bottleneck", "ModifiedResNet", "ReLU"},
)


class _OneTower(nn.Module):
    def __init__(self, clip: Any, tower: Tower) -> None:
        super().__init__()
        self.clip, self.method = clip, f"encode_{tower}"
        for unused in (
            ("visual",) if tower == "text" else ("text", "transformer", "token_embedding")
        ):
            if hasattr(clip, unused):
                delattr(clip, unused)

    def forward(self, batch: Tensor) -> Tensor:
        features: Tensor = getattr(self.clip, self.method)(batch)
        return features


def load(name: str, tower: Tower) -> Encoder:
    name, model, weights = _locate(name)
    config = open_clip.get_model_config(model)
    # The same weights give other vectors under another activation. open_clip knows which tags
    # were trained with QuickGELU, but only warns if the architecture has another.
    is_quick = bool(config.get("quick_gelu"))
    needs_quick = bool(weights and open_clip.get_pretrained_cfg(model, weights).get("quick_gelu"))
    in_timm = "quickgelu" in (config.get("vision_cfg", {}).get("timm_model_name") or "")

    def build(force_quick_gelu: bool) -> tuple[Encoder, set[str]]:
        clip, _, prepare = open_clip.create_model_and_transforms(
            model, pretrained=weights, require_pretrained=True, force_quick_gelu=force_quick_gelu
        )
        layers = {type(each).__name__ for each in clip.modules()}
        if tower == "image":
            preprocessing = open_clip.get_model_preprocess_cfg(clip)
            settings = {key: preprocessing[key] for key in _PREPROCESSING}
        else:
            prepare = open_clip.get_tokenizer(model)
            settings = {"probe": prepare([TOKENIZER_PROBE]).tolist()}
        return Encoder(f"open_clip:{name}", _OneTower(clip, tower), prepare, settings), layers

    encoder, layers = build(needs_quick)

    def formerly() -> Iterator[Encoder]:
        """The first release never forced an activation, and hashed the names of the layers."""
        former, names = build(False) if needs_quick and not is_quick else (encoder, layers)
        then = {"QuickGELU" if is_quick else "GELU", *_COMMON_LAYERS}
        for each in (names, *(then | visual for visual in _VISUAL_LAYERS)):
            yield replace(former, settings={**former.settings, "layers": sorted(each)})

    settings = {**encoder.settings, "quick_gelu": is_quick or needs_quick or in_timm}
    return replace(encoder, settings=settings, formerly=formerly)


def _locate(name: str) -> tuple[str, str, str | None]:
    """The name with its paths made absolute, and open_clip's own model and weights for it."""
    if name.startswith("hf-hub:"):
        return name, name, None
    architecture, _, weights = name.partition("/")
    if architecture in open_clip.list_models() and weights and not os.path.isdir(name):
        if open_clip.get_pretrained_cfg(architecture, weights):
            return name, architecture, weights
        if path := local_path(weights):
            require_safetensors(path)
            return f"{architecture}/{path}", architecture, path
    elif folder := local_path(name):
        require_safetensors(f"{folder}/open_clip_model.safetensors")
        return folder, f"local-dir:{folder}", None
    tags = ", ".join(open_clip.list_pretrained_tags_by_model(architecture))
    raise InputError(
        f"open_clip:{name} names no weights. Use ARCH/TAG, ARCH/FILE or a folder"
        + (f"; the tags of {architecture} are {tags}." if tags else ".")
    )
