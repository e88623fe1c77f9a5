"""`timm:NAME`, `timm:FOLDER` and `timm:ARCH/FILE`: the pooled features below the classifier."""

import os
from typing import Any

import timm
from safetensors.torch import load_file
from timm.data.config import resolve_model_data_config
from timm.data.transforms_factory import create_transform

from equipoise.training.encoders.encoder import Encoder, Tower, local_path, require_safetensors

_PREPROCESSING = ("input_size", "interpolation", "mean", "std", "crop_pct", "crop_mode")


def load(name: str, tower: Tower) -> Encoder:
    architecture, _, weights = name.partition("/")
    network: Any
    if weights and timm.is_model(architecture) and not os.path.isdir(name):
        path = local_path(weights) or weights
        require_safetensors(path)
        name, state = f"{architecture}/{path}", load_file(path)
        network = timm.create_model(architecture)
        # A fine-tuned file has a classifier of another size, or none.
        prefixes = network.pretrained_cfg["classifier"]
        network.reset_classifier(0)
        kept = network.state_dict()
        network.load_state_dict(
            {key: state[key] for key in state if key in kept or not key.startswith(prefixes)}
        )
    elif folder := local_path(name):
        require_safetensors(f"{folder}/model.safetensors")
        name, network = folder, timm.create_model(f"local-dir:{folder}", pretrained=True)
    else:
        network = timm.create_model(name, pretrained=True)
    network.reset_classifier(0)
    preprocessing = resolve_model_data_config(network)
    settings = {key: preprocessing[key] for key in _PREPROCESSING}
    settings["architecture"] = network.pretrained_cfg["architecture"]
    return Encoder(f"timm:{name}", network, create_transform(**preprocessing), settings)
