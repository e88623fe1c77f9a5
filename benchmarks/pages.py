"""Made-up pages of text. Those of one layout differ only in their words."""

import random
import string
from dataclasses import dataclass

from PIL import Image, ImageDraw, ImageFont


@dataclass(frozen=True)
class Layout:
    size: tuple[int, int]
    type_size: int
    margin: int
    # Without a number, the page is full.
    lines: int | None = None
    ink: str = "black"
    paper: str = "white"
    # Whether every page has the same coloured band and heading above its text.
    has_header: bool = False


LAYOUTS = [
    Layout((420, 560), 14, 30),
    Layout((850, 1100), 13, 90),
    Layout((1240, 1754), 16, 120, ink="#333", paper="#f4efe2"),
    Layout((600, 800), 18, 50, has_header=True),
    Layout((800, 600), 13, 12, ink="#ddd", paper="#1e1e1e", has_header=True),
    Layout((960, 540), 28, 80, lines=5, has_header=True),
    Layout((600, 800), 12, 60, lines=8),
    Layout((400, 60), 20, 12, lines=1),
]


def page(layout: Layout, seed: int) -> Image.Image:
    """Each line is filled up to the margin, so that not even their lengths tell pages apart."""
    rng, image = random.Random(seed), Image.new("RGB", layout.size, layout.paper)
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(layout.type_size)
    (width, height), top = layout.size, layout.margin
    if layout.has_header:
        draw.rectangle((0, 0, width, height // 7), "navy")
        draw.text((layout.margin, height // 28), "Annual report", "white", font_size=height // 14)
        top += height // 7
    places = range(top, height - layout.margin - layout.type_size, layout.type_size * 3 // 2)
    for place in places[: layout.lines]:
        line = Image.new("L", (width - 2 * layout.margin, 2 * layout.type_size))
        letters = rng.choices(string.ascii_lowercase + " " * 5, k=3 * width // layout.type_size)
        ImageDraw.Draw(line).text((0, 0), "".join(letters), 255, font)
        image.paste(layout.ink, (layout.margin, place), line)
    return image
