"""A small, long-tailed pool of drawn shapes, so that the demo needs no download."""

import hashlib
import io
import json
import math
import tarfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from equipoise.core.errors import InputError
from equipoise.core.files import storage

IMAGE_PIXELS = 64
# Each list runs from common to rare. A shape is a polygon: its corners, and how far in every
# second one lies.
SHAPES = {
    "circle": (40, 1.0),
    "square": (4, 1.0),
    "triangle": (3, 1.0),
    "star": (10, 0.45),
    "cross": (8, 0.3),
    "sun": (24, 0.65),
}
COLOURS = {
    "red": (220, 40, 40),
    "blue": (40, 80, 220),
    "green": (30, 160, 60),
    "yellow": (240, 210, 30),
    "purple": (140, 50, 180),
    "orange": (250, 140, 20),
    "cyan": (30, 200, 210),
    "black": (20, 20, 20),
}
_CAPTIONS = ("a {} {}", "a photo of a {} {}", "{} {} on a plain background", "my {} {}, close up")
_SHARDS = 4
_JUNK_SHARE = 0.05


@dataclass(frozen=True)
class SyntheticPool:
    shards: str
    keywords: str


def draw(shape: str, colour: str, rng: np.random.Generator) -> bytes:
    """A JPEG of the shape, a little off centre and off colour."""
    image = Image.new("RGB", (IMAGE_PIXELS, IMAGE_PIXELS), (int(rng.integers(215, 250)),) * 3)
    corners, waist = SHAPES[shape]
    x, y = IMAGE_PIXELS / 2 + rng.uniform(-3, 3, 2)
    radius = IMAGE_PIXELS * rng.uniform(0.34, 0.44)
    turn = -math.pi / 2 + (math.pi / 4 if shape == "square" else 0) + rng.normal(0, 0.05)
    points = []
    for corner in range(corners):
        reach, angle = radius * (waist if corner % 2 else 1), turn + math.tau * corner / corners
        points.append((x + reach * math.cos(angle), y + reach * math.sin(angle)))
    fill = np.clip(COLOURS[colour] + rng.integers(-15, 16, 3), 0, 255)
    ImageDraw.Draw(image).polygon(points, fill=tuple(fill.tolist()))
    image.save(encoded := io.BytesIO(), "JPEG", quality=90)
    return encoded.getvalue()


def tar_of(members: Iterable[tuple[str, bytes]]) -> bytes:
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as tar:
        for name, data in members:
            header = tarfile.TarInfo(name)
            header.size = len(data)
            tar.addfile(header, io.BytesIO(data))
    return content.getvalue()


def write_once(url: str, content: bytes) -> None:
    """Leaves an equal file as it is, so that a second demo resumes, and never replaces another."""
    if not storage.exists(url):
        storage.write_bytes(url, content)
    elif storage.read_bytes(url) != content:
        raise InputError(f"{url} is in the demo's way. Remove it, or choose another --out.")


def write_pool(folder: str, pairs: int = 3000, wrong_share: float = 0) -> SyntheticPool:
    """`wrong_share` of the captions describe another drawing, as so many on the web do."""
    pool = SyntheticPool(f"{folder}/pool", f"{folder}/keywords.txt")
    write_once(pool.keywords, "".join(f"{word}\n" for word in (*SHAPES, *COLOURS)).encode())
    for shard, numbers in enumerate(np.array_split(np.arange(pairs), _SHARDS)):
        members = (member for number in numbers.tolist() for member in _sample(number, wrong_share))
        write_once(f"{pool.shards}/{shard:05d}.tar", tar_of(members))
    return pool


def _sample(number: int, wrong_share: float) -> Iterator[tuple[str, bytes]]:
    rng = np.random.default_rng(number)
    shape, colour = _zipf(list(SHAPES), rng), _zipf(list(COLOURS), rng)
    caption = _CAPTIONS[rng.integers(len(_CAPTIONS))].format(colour, shape)
    if rng.random() < _JUNK_SHARE:
        caption = f"IMG_{number:04d}"
    image = draw(shape, colour, rng)
    if rng.random() < wrong_share:
        caption = _CAPTIONS[0].format(_zipf(list(COLOURS), rng), _zipf(list(SHAPES), rng))
    uid = hashlib.sha256(image).hexdigest()[:32]
    yield f"{number:06d}.jpg", image
    yield f"{number:06d}.json", json.dumps({"uid": uid, "shape": shape, "colour": colour}).encode()
    yield f"{number:06d}.txt", caption.encode()


def _zipf(names: list[str], rng: np.random.Generator) -> str:
    weights = np.arange(1, len(names) + 1) ** -1.6
    return names[rng.choice(len(names), p=weights / weights.sum())]
