"""`timm:NAME`, `timm:FOLDER` and `timm:ARCH/FILE`: the pooled features below the classifier."""

import os
from collections.abc import Sequence
from typing import Any

import timm
import torch
from safetensors.torch import load_file
from timm.data.config import resolve_model_data_config
from timm.data.transforms_factory import create_transform
from timm.models import get_pretrained_cfg, parse_model_name

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import (
    Encoder,
    Tower,
    cannot_resize,
    local_path,
    require_safetensors,
)
from equipoise.training.encoders.hub import Snapshot, find_snapshot, safe_name, split_revision
from equipoise.training.encoders.torchvision_steps import quickened

_PREPROCESSING = ("input_size", "interpolation", "mean", "std", "crop_pct", "crop_mode")
_WEIGHTS = "model.safetensors"


def snapshot(name: str) -> Snapshot | None:
    """Find the files that `name` needs from the hub, or None if it names local weights."""
    if _names_a_file(name) or local_path(name.removeprefix("local-dir:")):
        return None
    model, revision = split_revision(name)
    source, repository = parse_model_name(model)
    if source:
        return find_snapshot(repository, revision, [_WEIGHTS])
    declared = get_pretrained_cfg(model, allow_unregistered=False)
    if not (declared and declared.hf_hub_id):
        raise InputError(
            f"timm:{model} has no weights on Hugging Face. Save some that you trust as "
            "safetensors, and name them as timm:ARCH/FILE."
        )
    weights = safe_name(declared.hf_hub_filename or _WEIGHTS)
    return find_snapshot(declared.hf_hub_id, revision, [weights])


def load(name: str, towers: Sequence[Tower], image_size: int | None) -> dict[Tower, Encoder]:
    """Load an image encoder, with the preprocessing that it declares."""
    found = snapshot(name)
    name, network = _from_hub(name, found) if found else _from_disk(name)
    network.reset_classifier(0)
    preprocessing = resolve_model_data_config(network)
    if image_size:
        channels = preprocessing["input_size"][0]
        preprocessing["input_size"] = (channels, image_size, image_size)
        with cannot_resize(f"timm:{name}", image_size), torch.no_grad():
            if hasattr(network, "set_input_size"):
                network.set_input_size(img_size=(image_size, image_size))
            network.eval()(torch.zeros(1, *preprocessing["input_size"]))
    settings = {key: preprocessing[key] for key in _PREPROCESSING}
    settings["architecture"] = network.pretrained_cfg["architecture"]
    transform, revision = (
        quickened(create_transform(**preprocessing)),
        found.commit if found else None,
    )
    return {"image": Encoder(f"timm:{name}", network, transform, settings, revision=revision)}


def _names_a_file(name: str) -> bool:
    architecture, _, weights = split_revision(name)[0].partition("/")
    return bool(weights and timm.is_model(architecture) and not os.path.isdir(name))


def _from_hub(name: str, found: Snapshot) -> tuple[str, Any]:
    name, folder = split_revision(name)[0], found.download()
    if parse_model_name(name)[0]:
        return name, timm.create_model(f"local-dir:{folder}", pretrained=True)
    weights = {"file": f"{folder}/{found.weights}", "custom_load": False}
    return name, timm.create_model(name, pretrained=True, pretrained_cfg_overlay=weights)


def _from_disk(name: str) -> tuple[str, Any]:
    if not _names_a_file(name):
        folder = str(local_path(name.removeprefix("local-dir:")))
        require_safetensors(f"{folder}/{_WEIGHTS}")
        return folder, timm.create_model(f"local-dir:{folder}", pretrained=True)
    architecture, _, weights = name.partition("/")
    path = local_path(weights) or weights
    require_safetensors(path)
    state = load_file(path)
    network: Any = timm.create_model(architecture)
    # A fine-tuned file has a classifier of another size, or none.
    prefixes = network.pretrained_cfg["classifier"]
    network.reset_classifier(0)
    kept = network.state_dict()
    network.load_state_dict(
        {key: state[key] for key in state if key in kept or not key.startswith(prefixes)}
    )
    return f"{architecture}/{path}", network
