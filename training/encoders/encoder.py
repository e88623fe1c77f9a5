"""What every family of encoders provides."""

import hashlib
import json
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import torch
from PIL import Image
from torch import Tensor, nn

from equipoise.core import pictures
from equipoise.core.errors import InputError
from equipoise.training.encoders.tuning import FULL, Forward, tuned

Tower = Literal["image", "text"]
TOWERS: tuple[Tower, ...] = ("image", "text")
# Starts the stored name of an encoder whose vectors are scaled to length 1.
UNIT = "unit:"

# Tokenizers that differ in case, accents, punctuation or special tokens cut this differently.
TOKENIZER_PROBE = "A Café's 2 dogs, (running) & 小狗!"

_DEFAULT = ("precision", FULL)
_TUNING = threading.Lock()


@dataclass(frozen=True)
class Identity:
    """Where an encoder is found, and a digest of its weights and preprocessing."""

    spec: str
    fingerprint: str
    # What its vectors were computed in.
    precision: str = FULL

    @property
    def cache_key(self) -> str:
        return self.fingerprint + f"-{self.precision}" * (self.precision != FULL)

    def as_json(self) -> dict[str, str]:
        return {name: value for name, value in vars(self).items() if (name, value) != _DEFAULT}


@dataclass(frozen=True)
class Encoder:
    """`prepare` turns one RGB image, or a list of texts, into the input of `network`."""

    spec: str
    network: nn.Module
    prepare: Callable[[Any], Tensor]
    # Everything but the weights that decides a vector, as JSON values that no library names.
    settings: dict[str, Any]
    # Whether images are shown to it as a viewer shows them, or only converted to RGB.
    corrects_pictures: bool = False
    # What the spec meant to the first release, where that is not this network with these settings.
    formerly: Callable[[], Iterable["Encoder"]] | None = None
    # Whether it stands in for one of the first release, and so has that kind of fingerprint.
    is_former: bool = False
    precision: str = FULL

    def rgb(self, image: Image.Image) -> Image.Image:
        return pictures.as_seen(image) if self.corrects_pictures else image.convert("RGB")

    @cached_property
    def identity(self) -> Identity:
        correction = {"pictures": pictures.VERSION} if self.corrects_pictures else {}
        digest = hashlib.sha256(json.dumps(self.settings | correction, sort_keys=True).encode())
        state = self.network.state_dict()
        if self.is_former:
            for name in sorted(state):
                digest.update(_bytes_of(state[name]))
        else:
            # An upgrade may rename tensors, or stop storing counters and indices.
            weights = (each for each in state.values() if each.is_floating_point())
            parts = sorted(hashlib.sha256(_bytes_of(each)).digest() for each in weights)
            digest.update(b"".join([b"weights", *parts]))
        return Identity(self.spec, digest.hexdigest()[:32], self.precision)

    def encode(self, batch: Tensor) -> Tensor:
        """On the batch's device, by a tuned copy of the network."""
        with _TUNING:
            if batch.device not in self._tuned:
                network = self.network.to(batch.device)
                self._tuned[batch.device] = tuned(network, self.precision, batch, self.spec)
        return self._tuned[batch.device](batch).float()

    @cached_property
    def _tuned(self) -> dict[torch.device, Forward]:
        return {}

    def former_selves(self) -> Iterator["Encoder"]:
        """What the first release may have made of the same spec."""
        for each in self.formerly() if self.formerly else [self]:
            each.network.eval().requires_grad_(False)
            yield replace(each, corrects_pictures=False, is_former=True)


class _UnitLength(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.normalize(features)


def normalised(encoder: Encoder) -> Encoder:
    network, settings = (
        nn.Sequential(encoder.network, _UnitLength()),
        encoder.settings | {"unit": 1},
    )
    return replace(encoder, spec=UNIT + encoder.spec, network=network, settings=settings)


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data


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
