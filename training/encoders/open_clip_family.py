"""`open_clip:ARCH/TAG`, `open_clip:ARCH/FILE` and `open_clip:FOLDER`: either tower of a CLIP."""

import os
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
    clip, _, transform = open_clip.create_model_and_transforms(
        model, pretrained=weights, require_pretrained=True
    )
    # The same weights give other vectors under another activation, such as QuickGELU.
    settings: dict[str, Any] = {"layers": sorted({type(each).__name__ for each in clip.modules()})}
    if tower == "image":
        prepare = transform
        settings |= open_clip.get_model_preprocess_cfg(clip)
    else:
        prepare = open_clip.get_tokenizer(model)
        settings["probe"] = prepare([TOKENIZER_PROBE]).tolist()
    return Encoder(f"open_clip:{name}", _OneTower(clip, tower), prepare, settings)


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
