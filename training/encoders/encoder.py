"""What every family of encoders provides."""

import copy
import hashlib
import json
import os
import textwrap
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from equipoise.core import pictures
from equipoise.core.errors import InputError
from equipoise.pipeline.scoring.options import TOWERS as TOWERS
from equipoise.pipeline.scoring.options import Tower as Tower
from equipoise.training.encoders.pixel_transform import PixelTransform
from equipoise.training.encoders.tuning import FULL, Forward, tuned

# Starts the stored name of an encoder whose vectors are scaled to length 1.
UNIT = "unit:"
# Starts the stored name of an encoder that leaves out its model's final scaling to length 1.
RAW = "raw:"

# Tokenizers that differ in case, accents, punctuation or special tokens cut this differently.
TOKENIZER_PROBE = "A Café's 2 dogs, (running) & 小狗!"

_LONGEST_CAUSE = 400
_TUNING = threading.Lock()


@dataclass(frozen=True)
class Identity:
    """Where an encoder is found, and a digest of its weights and preprocessing."""

    spec: str
    fingerprint: str
    # What its vectors were computed in.
    precision: str = FULL
    # The commit that a model from the hub was downloaded at.
    revision: str | None = None
    # The side of its input, where --image-size set it.
    image_size: int | None = None

    @property
    def pinned_spec(self) -> str:
        """The name that loads the same files again, wherever the hub's branches have moved."""
        name = self.spec.removeprefix(UNIT).removeprefix(RAW)
        return f"{name}@{self.revision}" if self.revision else name

    @property
    def cache_key(self) -> str:
        """The name of its vectors in a cache."""
        return self.fingerprint + f"-{self.precision}" * (self.precision != FULL)

    def as_json(self) -> dict[str, Any]:
        """Return the fields that a manifest stores, which are those not at their defaults."""
        return {name: value for name, value in vars(self).items() if value not in (None, FULL)}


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
    revision: str | None = None
    image_size: int | None = None
    # Where the model ends by scaling its vectors to length 1: the encoder without that step.
    before_normalising: "Encoder | None" = None

    def rgb(
        self, image: bytes | memoryview | Image.Image, least_side: int | None = None
    ) -> Image.Image:
        """Decode an image to the picture that `prepare` takes, as `pictures.decode` does."""
        if isinstance(image, Image.Image):
            return self._convert(image, None)
        return pictures.with_image(image, self._convert, least_side)

    def prepare_image(
        self, image: bytes | memoryview | Image.Image, least_side: int | None = None
    ) -> Tensor:
        """Return `prepare(rgb(image))`, by the quickest way."""
        own = self.prepare
        if isinstance(image, Image.Image) or not (isinstance(own, PixelTransform) and own.is_exact):
            return own(self.rgb(image, least_side))
        return own.of_pixels(
            pictures.with_image(image, pictures.as_pixels, self._convert, least_side)
        )

    @property
    def _convert(self) -> Callable[[Image.Image, int | None], Image.Image]:
        return pictures.as_seen if self.corrects_pictures else pictures.as_stored

    @cached_property
    def identity(self) -> Identity:
        """Its name and its fingerprint, which takes a pass over the weights."""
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
        fingerprint = digest.hexdigest()[:32]
        return Identity(self.spec, fingerprint, self.precision, self.revision, self.image_size)

    def encode(self, batch: Tensor) -> Tensor:
        """Encode a batch on its own device, with a tuned copy of the network."""
        with _TUNING:
            if batch.device not in self._tuned:
                network = self.network.to(batch.device)
                self._tuned[batch.device] = tuned(network, self.precision, batch, self.spec)
        return self._tuned[batch.device](batch).float()

    @cached_property
    def _tuned(self) -> dict[torch.device, Forward]:
        return {}

    def former_selves(self) -> Iterator["Encoder"]:
        """Yield what the first release may have made of the same spec."""
        for each in self.formerly() if self.formerly else [self]:
            each.network.eval().requires_grad_(False)
            yield replace(each, corrects_pictures=False, is_former=True)


class _UnitLength(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.normalize(features)


def normalised(encoder: Encoder) -> Encoder:
    """Return the encoder with its vectors scaled to length 1."""
    network, settings = (
        nn.Sequential(encoder.network, _UnitLength()),
        encoder.settings | {"unit": 1},
    )
    return replace(encoder, spec=UNIT + encoder.spec, network=network, settings=settings)


def unnormalised(encoder: Encoder) -> Encoder:
    """Return the encoder without its model's final scaling to length 1, if it has one."""
    if not (raw := encoder.before_normalising):
        return encoder
    return replace(raw, spec=RAW + encoder.spec, revision=encoder.revision)


def scalings(encoder: Encoder) -> Iterator[Encoder]:
    """Yield the encoder, and then the forms that it takes to suit a pool's own vectors."""
    yield encoder
    yield normalised(encoder)
    if encoder.before_normalising:
        yield unnormalised(encoder)


def copy_sharing_weights(network: nn.Module) -> Any:
    """Copy a network's layers, so that some can be removed, without copying its weights."""
    weights = chain(network.parameters(), network.buffers())
    return copy.deepcopy(network, {id(each): each for each in weights})


def cause_of(error: BaseException) -> str:
    """Put a library's error on one line. A long one is cut between words."""
    text = textwrap.shorten(
        str(error), _LONGEST_CAUSE, placeholder=" …", break_long_words=False, break_on_hyphens=False
    )
    return text.rstrip(".") or type(error).__name__


@contextmanager
def cannot_resize(spec: str, image_size: int | None) -> Iterator[None]:
    """Blame --image-size, if it was given, for a library's error in the block."""
    try:
        yield
    except Exception as error:
        if not image_size or isinstance(error, InputError):
            raise
        raise InputError(
            f"{spec} cannot run at {image_size} pixels ({cause_of(error)}). Try another "
            "--image-size, or leave it out."
        ) from error


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data


def local_path(name: str) -> str | None:
    """Return the absolute path that `name` means, or None if it is left for a hub to resolve."""
    path = os.path.abspath(os.path.expanduser(name))
    if os.path.exists(path):
        return path
    if name.startswith((".", "/", "~")) or name.endswith(".safetensors"):
        raise InputError(f"{path}: no such file or folder, so the encoder has no weights.")
    return None


def require_safetensors(path: str) -> None:
    """Stop unless `path` is a safetensors file."""
    if not (path.endswith(".safetensors") and os.path.isfile(path)):
        raise InputError(
            f"{path}: no weights in the safetensors format here. Pickles (.pt, .pth, .bin) are "
            "never opened; convert one that you trust with safetensors.torch.save_file."
        )
