"""Loading a transformers model whole, and taking from it the part that one tower uses."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers.utils import logging as transformers_logging

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import copy_sharing_weights
from equipoise.training.encoders.hf.folder import ModelFolder

# What every call of `from_pretrained` is given.
LOCAL_AND_SAFE: dict[str, Any] = {"trust_remote_code": False, "local_files_only": True}
WEIGHT_OPTIONS: dict[str, Any] = {"dtype": torch.float32, "use_safetensors": True}

# The settings under which the same weights give other vectors.
_ARCHITECTURE = ("model_type", "hidden_act", "layer_norm_eps", "num_attention_heads")


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the libraries' load reports, progress bars and warnings."""
    loggers = [logging.getLogger(name) for name in ("transformers", "sentence_transformers")]
    levels = [each.level for each in loggers]
    had_bars = transformers_logging.is_progress_bar_enabled()
    try:
        with warnings.catch_warnings(action="ignore"):
            transformers_logging.disable_progress_bar()
            for each in loggers:
                each.setLevel(logging.CRITICAL)
            yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)
        if had_bars:
            with warnings.catch_warnings(action="ignore"):
                transformers_logging.enable_progress_bar()


def load_model(folder: ModelFolder, model_class: Any = transformers.AutoModel) -> Any:
    """Load a model for inference. Weights that its files lack are an error, except a pooler's."""
    folder.refuse_pickles()
    model, report = model_class.from_pretrained(
        folder.path, output_loading_info=True, **WEIGHT_OPTIONS, **LOCAL_AND_SAFE
    )
    # transformers fills what a file lacks with random numbers.
    missing = sorted(report["missing_keys"])
    if model.config.is_encoder_decoder:
        missing = [key for key in missing if not key.startswith("decoder.")]
    if needed := [key for key in missing if not key.startswith("pooler.")]:
        raise InputError(
            f"{folder.spec}: {len(needed)} weights are missing, such as {needed[0]}. Its files "
            f"are incomplete, or are not those of a {type(model).__name__}."
        )
    if missing:
        model.pooler = None
    model.config.use_cache = False
    return model.eval().requires_grad_(False)


def used_part(network: Any, probe: Tensor) -> Any:
    """Copy `network` without those children of its `model` that encoding `probe` never calls."""
    called: set[nn.Module] = set()
    hooks = [
        each.register_forward_pre_hook(lambda layer, _: called.add(layer))
        for each in network.modules()
    ]
    try:
        network(probe)
    finally:
        for hook in hooks:
            hook.remove()
    part = copy_sharing_weights(network)
    for name, child in network.model.named_children():
        if called.isdisjoint(child.modules()):
            delattr(part.model, name)
    return part


def architecture_of(config: Any) -> dict[str, Any]:
    """Pick the settings of a model's configuration that belong in its fingerprint."""
    return {name: value for name in _ARCHITECTURE if (value := getattr(config, name, None))}
