"""Made-up images with enough in them to be told apart."""

import io

import numpy as np
from PIL import Image, ImageDraw


def field(seed, cells=7):
    return np.random.default_rng(seed).uniform(20, 215, (cells, cells, 3))


def drawn(cells, size=(160, 120)):
    return Image.fromarray(cells.astype(np.uint8)).resize(size, Image.Resampling.BICUBIC)


def photo(seed, size=(160, 120)):
    return drawn(field(seed), size)


def shirt(colour):
    image = Image.new("RGB", (120, 160), "white")
    outline = [(15, 40), (45, 25), (75, 25), (105, 40), (88, 65), (88, 135), (32, 135), (32, 65)]
    ImageDraw.Draw(image).polygon(outline, colour)
    return image


def saved(image, format="JPEG", **options):
    image.save(content := io.BytesIO(), format, **options)
    return content.getvalue()
