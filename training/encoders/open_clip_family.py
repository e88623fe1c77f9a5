"""`open_clip:ARCH/TAG`, `open_clip:ARCH/FILE` and `open_clip:FOLDER`: either tower of a CLIP."""

import copy
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import open_clip
import torch
from torch import Tensor, nn

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import (
    TOKENIZER_PROBE,
    Encoder,
    Tower,
    cannot_resize,
    copy_sharing_weights,
    local_path,
    require_safetensors,
)
from equipoise.training.encoders.hub import Snapshot, find_snapshot, safe_name, split_revision
from equipoise.training.encoders.torchvision_steps import quickened

_PREPROCESSING = ("size", "mode", "mean", "std", "interpolation", "resize_mode", "fill_color")
_PREPROCESSING_OF_A_TAG = ("mean", "std", "interpolation", "resize_mode")
# The classes of open_clip 4.3's own towers, for fingerprints that were stored with them in.
_COMMON_LAYERS = {"Attention", "CLIP", "Conv2d", "Dropout", "Embedding", "Identity", "LayerNorm"}
_COMMON_LAYERS |= {"Linear", "ModuleList", "ResidualAttentionBlock", "Sequential", "Transformer"}
_VISUAL_LAYERS = (
    {"VisionTransformer"},
    {"AttentionPool2d", "AvgPool2d", "BatchNorm2d", "Bottleneck", "ModifiedResNet", "ReLU"},
)
_WEIGHTS = "open_clip_model.safetensors"


@dataclass(frozen=True)
class _Source:
    """What open_clip is given to build a model."""

    # As it is stored: with absolute paths, and without a revision.
    name: str
    model: str
    weights: str | None = None
    # What a tag says of its preprocessing and its activation.
    tag: dict[str, Any] = field(default_factory=dict)
    revision: str | None = None


class _OneTower(nn.Module):
    def __init__(self, clip: Any, tower: Tower) -> None:
        super().__init__()
        self.clip, self.method = copy_sharing_weights(clip), f"encode_{tower}"
        for unused in (
            ("visual",) if tower == "text" else ("text", "transformer", "token_embedding")
        ):
            if hasattr(clip, unused):
                delattr(self.clip, unused)

    def forward(self, batch: Tensor) -> Tensor:
        features: Tensor = getattr(self.clip, self.method)(batch)
        return features


class _TrimmedTextTower(_OneTower):
    """Leaves out the padding that all texts of a batch end in.

    Under a causal mask no token sees a later one, so the vector of the last real token is the same.
    """

    def forward(self, batch: Tensor) -> Tensor:
        length = int(batch.any(dim=0).nonzero().max()) + 1
        clip = self.clip
        if isinstance(clip, open_clip.CLIP):
            # This class takes only the full length. A shallow copy leaves other threads alone.
            positions, mask = clip.positional_embedding[:length], clip.attn_mask[:length, :length]
            vars(clip := copy.copy(clip)).update(positional_embedding=positions, attn_mask=mask)
        features: Tensor = clip.encode_text(batch[:, :length])
        return features


@torch.no_grad()
def _text_tower(clip: Any, tokens: Tensor) -> nn.Module:
    """Trim the texts if that gives the same vectors for these tokens, which it does for CLIP."""
    whole, trimmed = _OneTower(clip.eval(), "text"), _TrimmedTextTower(clip, "text")
    # A tower without a causal mask or with one fixed length fails in its own way.
    with suppress(RuntimeError, TypeError, ValueError):
        expected = whole(tokens)
        if (
            not tokens[:, -1].any()
            and (trimmed(tokens) - expected).norm() <= 1e-4 * expected.norm()
        ):
            return trimmed
    return whole


def snapshot(name: str) -> Snapshot | None:
    """Find the files that `name` needs from the hub, or None if it needs none."""
    model, revision = split_revision(name)
    if model.startswith("hf-hub:"):
        return find_snapshot(model.removeprefix("hf-hub:"), revision, [_WEIGHTS])
    if not (tag := _tag_of(name)) or "file" in tag:
        return None
    if not tag.get("hf_hub"):
        raise InputError(
            f"open_clip:{model} is published only as a pickle, and those are never opened. If you "
            "trust it, save it as safetensors and name it as open_clip:ARCH/FILE."
        )
    repository, weights = os.path.split(tag["hf_hub"])
    return find_snapshot(repository, revision, [safe_name(weights or _WEIGHTS)])


def load(name: str, towers: Sequence[Tower], image_size: int | None) -> dict[Tower, Encoder]:
    """Load these towers of one model, reading its weights once."""
    source = _locate(name)
    config = open_clip.get_model_config(source.model)
    # The same weights give other vectors under another activation. open_clip knows which tags
    # were trained with QuickGELU, but only warns if the architecture has another.
    is_quick, needs_quick = bool(config.get("quick_gelu")), bool(source.tag.get("quick_gelu"))
    in_timm = "quickgelu" in (config.get("vision_cfg", {}).get("timm_model_name") or "")
    with cannot_resize(f"open_clip:{source.name}", image_size):
        built, layers = _build(source, towers, needs_quick, image_size)

    def formerly(tower: Tower) -> Iterator[Encoder]:
        """The first release never forced an activation, and hashed the names of the layers."""
        was_other = needs_quick and not is_quick
        former, names = _build(source, [tower], False, None) if was_other else (built, layers)
        then = {"QuickGELU" if is_quick else "GELU", *_COMMON_LAYERS}
        for each in (names, *(then | visual for visual in _VISUAL_LAYERS)):
            yield replace(former[tower], settings=former[tower].settings | {"layers": sorted(each)})

    activation = {"quick_gelu": is_quick or needs_quick or in_timm}
    return {
        tower: replace(each, settings=each.settings | activation, formerly=partial(formerly, tower))
        for tower, each in built.items()
    }


def _build(
    source: _Source, towers: Sequence[Tower], force_quick_gelu: bool, image_size: int | None
) -> tuple[dict[Tower, Encoder], set[str]]:
    """Build the encoders, and list the classes of the whole model's layers."""
    clip, _, transform = open_clip.create_model_and_transforms(
        source.model,
        pretrained=source.weights,
        require_pretrained=True,
        force_quick_gelu=force_quick_gelu,
        force_image_size=image_size,
        **{f"image_{key}": source.tag.get(key) for key in _PREPROCESSING_OF_A_TAG},
    )
    encoders = {}
    for tower in towers:
        if tower == "image":
            prepare, preprocessing = quickened(transform), open_clip.get_model_preprocess_cfg(clip)
            settings = {key: preprocessing[key] for key in _PREPROCESSING}
            network: nn.Module = _OneTower(clip, tower)
        else:
            prepare = open_clip.get_tokenizer(source.model)
            settings = {"probe": prepare([TOKENIZER_PROBE]).tolist()}
            network = _text_tower(clip, prepare(["a"]))
        spec = f"open_clip:{source.name}"
        encoders[tower] = Encoder(spec, network, prepare, settings, revision=source.revision)
    return encoders, {type(each).__name__ for each in clip.modules()}


def _tag_of(name: str) -> dict[str, Any]:
    """Return what open_clip knows of `ARCH/TAG`; nothing for any other name."""
    architecture, _, tag = split_revision(name)[0].partition("/")
    is_tagged = architecture in open_clip.list_models() and tag and not os.path.isdir(name)
    return dict(open_clip.get_pretrained_cfg(architecture, tag)) if is_tagged else {}


def _locate(name: str) -> _Source:
    """Find the model and the weights that a name means, and download them if need be."""
    architecture, _, weights = name.partition("/")
    tag = _tag_of(name)
    if found := snapshot(name):
        name, folder = split_revision(name)[0], found.download()
        if tag:
            return _Source(name, architecture, f"{folder}/{found.weights}", tag, found.commit)
        return _Source(name, f"local-dir:{folder}", revision=found.commit)
    if tag:
        return _Source(name, architecture, weights, tag)
    if architecture in open_clip.list_models() and weights and not os.path.isdir(name):
        if path := local_path(weights):
            require_safetensors(path)
            return _Source(f"{architecture}/{path}", architecture, path)
    elif path := local_path(name):
        require_safetensors(f"{path}/{_WEIGHTS}")
        return _Source(path, f"local-dir:{path}")
    tags = ", ".join(open_clip.list_pretrained_tags_by_model(architecture))
    raise InputError(
        f"open_clip:{name} names no weights. Use ARCH/TAG, ARCH/FILE or a folder"
        + (f"; the tags of {architecture} are {tags}." if tags else ".")
    )
