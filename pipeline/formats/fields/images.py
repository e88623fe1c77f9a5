"""Telling images from other members and files, without decoding them."""

import hashlib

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


def is_image_name(name: str) -> bool:
    return name.rpartition(".")[2].lower() in EXTENSIONS


def extension_of(content: bytes) -> str:
    found = (name for (at, magic), name in _MAGIC.items() if content.startswith(magic, at))
    return next(found, "jpg")


def image_hash(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:HASH_BYTES]
