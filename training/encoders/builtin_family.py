"""`builtin:patches` and `builtin:words`: crude encoders that need no download.

They are enough for the demo's drawn shapes and for trying a set-up, not for photographs.
"""

import re
import zlib
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import Encoder, Tower

_SIDE, _PATCH, _FILTERS = 32, 7, 96
_WORD_SLOTS = 256


class _Patches(nn.Module):
    """How strongly fixed random filters answer, on average, to colours and to outlines."""

    def __init__(self) -> None:
        super().__init__()
        # NumPy has frozen this generator's stream, so the filters are the same everywhere.
        draws = np.random.RandomState(0).standard_normal((_FILTERS, 4, _PATCH, _PATCH))
        filters = torch.from_numpy(draws).float() / _PATCH
        self.colour = nn.Buffer(filters[: _FILTERS // 3, :3, :1, :1].clone())
        self.outline = nn.Buffer(filters[:, 3:].clone())

    def forward(self, images: Tensor) -> Tensor:
        contrast = images - images.flatten(2).median(2).values[..., None, None]
        figure = contrast.norm(dim=1, keepdim=True)
        figure = figure / figure.amax((2, 3), keepdim=True).clamp(min=1e-3)
        colours = functional.conv2d(contrast, self.colour).relu().mean((2, 3))
        edges = self.outline - self.outline.mean((2, 3), keepdim=True)
        outlines = functional.conv2d(figure, edges, padding=_PATCH // 2).relu().square()
        parts = (colours, outlines.mean((2, 3)).sqrt())
        return torch.cat([functional.normalize(part) for part in parts], dim=1)


def _thumbnail(image: Image.Image, side: int) -> Tensor:
    small = image.convert("RGB").resize((side, side), Image.Resampling.BILINEAR)
    return torch.from_numpy(np.array(small)).permute(2, 0, 1) / 255


def _word_counts(texts: str | list[str]) -> Tensor:
    texts = [texts] if isinstance(texts, str) else texts
    counts = np.zeros((len(texts), _WORD_SLOTS), np.float32)
    for row, text in zip(counts, texts, strict=True):
        for word in re.findall(r"\w+", text.casefold()):
            # Two slots a word, so that two words seldom share both.
            code = zlib.crc32(word.encode())
            row[[code % _WORD_SLOTS, (code >> 16) % _WORD_SLOTS]] += 1
    return torch.from_numpy(counts)


def snapshot(name: str) -> None:
    """Say that nothing is needed from the hub."""


def load(name: str, towers: Sequence[Tower], image_size: int | None) -> dict[Tower, Encoder]:
    """Build the built-in encoder of this name."""
    if (name, *towers) == ("patches", "image"):
        side = image_size or _SIDE
        prepare = partial(_thumbnail, side=side)
        return {"image": Encoder("builtin:patches", _Patches(), prepare, {"side": side})}
    if (name, *towers) == ("words", "text"):
        settings = {"slots": _WORD_SLOTS}
        return {"text": Encoder("builtin:words", nn.Identity(), _word_counts, settings)}
    raise InputError("The built-in encoders are builtin:patches (image) and builtin:words (text).")
