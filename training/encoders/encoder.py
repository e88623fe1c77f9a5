"""What every family of encoders provides."""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor, nn

from equipoise.core.errors import InputError

Tower = Literal["image", "text"]
TOWERS: tuple[Tower, ...] = ("image", "text")

# Tokenizers that differ in case, accents, punctuation or special tokens cut this differently.
TOKENIZER_PROBE = "A Café's 2 dogs, (running) & 小狗!"


@dataclass(frozen=True)
class Identity:
    """Where an encoder is found, and a digest of its weights and preprocessing."""

    spec: str
    fingerprint: str


@dataclass(frozen=True)
class Encoder:
    """`prepare` turns one image, or a list of texts, into the input of `network`."""

    spec: str
    network: nn.Module
    prepare: Callable[[Any], Tensor]
    # Everything but the weights that decides a vector, as JSON values.
    settings: dict[str, Any]

    @cached_property
    def identity(self) -> Identity:
        digest = hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode())
        for _, weights in sorted(self.network.state_dict().items()):
            digest.update(weights.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
        return Identity(self.spec, digest.hexdigest()[:32])


def local_path(name: str) -> str | None:
    """The absolute path that `name` means, or None if it is left for a hub to resolve."""
    path = os.path.abspath(os.path.expanduser(name))
    if os.path.exists(path):
        return path
    if name.startswith((".", "/", "~")) or name.endswith(".safetensors"):
        raise InputError(f"{path}: no such file or folder, so the encoder has no weights.")
    return None


def require_safetensors(path: str) -> None:
    if not (path.endswith(".safetensors") and os.path.isfile(path)):
        raise InputError(
            f"{path}: no weights in the safetensors format here. Pickles (.pt, .pth, .bin) are "
            "never opened; convert one that you trust with safetensors.torch.save_file."
        )
