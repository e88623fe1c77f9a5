"""Telling images from other members and files, without decoding them."""

import hashlib
import re
from contextlib import suppress

from equipoise.pipeline import limits
from equipoise.pipeline.formats.sources import compression

# In order of preference, where a sample has several.
EXTENSIONS = (
    *("jpg", "jpeg", "png", "webp"),
    *("gif", "bmp", "tif", "tiff", "avif", "heic", "jxl", "jfif", "ppm"),
)
HASH_BYTES = 16

_MAGIC = {
    (0, b"\x89PNG"): "png",
    (8, b"WEBP"): "webp",
    (0, b"GIF8"): "gif",
    (0, b"BM"): "bmp",
    (0, b"II*\0"): "tiff",
    (0, b"MM\0*"): "tiff",
    (4, b"ftypavif"): "avif",
    (4, b"ftypheic"): "heic",
}
# The start of every kind of image that has an extension above, and of JPEG 2000.
_SIGNATURE = re.compile(
    rb"(?s)\xff\xd8\xff|\x89PNG|RIFF.{4}WEBP|GIF8[79]a|BM.{4}\0{4}|II[*+]\0|MM\0[*+]"
    rb"|.{4}ftyp(avi[fs]|hei[cxms]|hev[cx]|m[is]f1)|\xff\x0a|\0{3}\x0c(JXL|jP ) |P[1-7]\s[\s#\d]"
)


def is_image_name(name: str) -> bool:
    return name.rpartition(".")[2].lower() in EXTENSIONS


def is_image(content: bytes) -> bool:
    return _SIGNATURE.match(content) is not None


def inflated(member: bytes) -> bytes:
    """What does not decompress stays as it is, and is then known as no image."""
    with suppress(compression.CompressionError):
        return compression.inflated(member, limits.MEMBER_BYTES)
    return member


def with_image_inflated(members: dict[str, bytes]) -> dict[str, bytes]:
    return {name: inflated(each) if name in EXTENSIONS else each for name, each in members.items()}


def extension_of(content: bytes) -> str:
    found = (name for (at, magic), name in _MAGIC.items() if content.startswith(magic, at))
    return next(found, "jpg")


def image_hash(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:HASH_BYTES]
