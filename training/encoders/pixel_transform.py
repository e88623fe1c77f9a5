"""A quicker way to the very tensor that an image encoder's own transform makes of a picture.

Nearly every transform scales a picture, crops it, and then changes each byte by itself. Here the
pixels stay in Pillow's layout until the last of those steps, which is a look-up in a table. The
result is the same to the bit, so it needs no fingerprint of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from equipoise.core.compiled import Array, kernel, readonly
from equipoise.core.pictures import Pixels, from_pixels, to_pixels

Transform = Callable[[Image.Image], Tensor]

# The height and the width of each picture of noise on which both ways are compared.
_PROBES = ((389, 517), (771, 640), (45, 70))


@dataclass(frozen=True)
class PixelTransform:
    """The `original` transform, which can also prepare a picture's pixels."""

    original: Transform
    # Scales and crops as the original does, or returns None to leave a picture to that.
    resize: Callable[[Pixels], Pixels | None]
    # The original's remaining steps.
    per_byte: Transform

    def __call__(self, image: Image.Image) -> Tensor:
        return self.original(image)

    def of_pixels(self, pixels: Pixels) -> Tensor:
        """Return what the original makes of the picture with these pixels, if `is_exact`."""
        quick = self._quickly(pixels)
        return self.original(from_pixels(pixels)) if quick is None else quick

    @cached_property
    def is_exact(self) -> bool:
        """Whether the quick way gives the original's result on some pictures of noise.

        A model may add steps of its own, and another build of a library may round differently.
        """
        noise = np.random.default_rng(0)
        for shape in _PROBES:
            probe = Image.fromarray(noise.integers(256, size=(*shape, 3), dtype=np.uint8))
            try:
                quick = self._quickly(to_pixels(probe))
            except Exception:  # Such steps fail in their own ways when they are taken apart.
                return False
            if quick is not None and not torch.equal(quick, self.original(probe)):
                return False
        return True

    def _quickly(self, pixels: Pixels) -> Tensor | None:
        if (small := self.resize(pixels)) is None:
            return None
        return torch.from_numpy(_looked_up(readonly(small), self._table)).movedim(-1, 0)

    @cached_property
    def _table(self) -> Array:
        """What each byte becomes, by channel."""
        ramp = Image.frombytes("L", (256, 1), bytes(range(256))).convert("RGB")
        return readonly(self.per_byte(ramp).reshape(3, 256).numpy())


@kernel
def _looked_up(pixels: Pixels, table: Array) -> Array:
    """Return `table[channel, byte]` for the three colours of each pixel."""
    height, width, _ = pixels.shape
    values = np.empty((height, width, 3), table.dtype)
    for y in range(height):
        for x in range(width):
            for channel in range(3):
                values[y, x, channel] = table[channel, pixels[y, x, channel]]
    return values
