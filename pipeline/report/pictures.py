"""Pairs as the page shows them."""

import base64
import io
import warnings
from dataclasses import dataclass

import pyarrow as pa

from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.stages.read.plan import Partition

_CAPTION_CHARACTERS = 200
_THUMBNAIL_PIXELS = (160, 160)


@dataclass(frozen=True)
class Picture:
    """One pair, with a thumbnail of its image."""

    key: str
    caption: str
    # Both are empty if the image does not decode.
    jpeg_base64: str
    size: str
    copies: int = 0
    dropped: str | None = None


def shortened(caption: str | None) -> str:
    """Cut a caption to the length that the page shows."""
    caption = caption or ""
    return caption[:_CAPTION_CHARACTERS] + "…" * (len(caption) > _CAPTION_CHARACTERS)


def pictures_of(pieces: Partition, pairs: pa.Table, options: ReadOptions) -> list[Picture]:
    """Make the pictures of these pairs, which are of one partition, in order, and have images."""
    texts = pairs.select(["key", "caption"]).to_pylist()
    return [
        Picture(shortened(pair["key"]), shortened(pair["caption"]), *_thumbnail(content))
        for pair, content in zip(texts, Part(pieces, options, {}).images(pairs), strict=True)
    ]


def _thumbnail(content: bytes) -> tuple[str, str]:
    from equipoise.core.pictures import as_seen
    from equipoise.pipeline.similarity.thumbnails import open_image

    try:
        with warnings.catch_warnings(action="ignore"):
            image = open_image(content)
            size = f"{image.width} × {image.height}"
            image.thumbnail(_THUMBNAIL_PIXELS)
            as_seen(image).save(encoded := io.BytesIO(), "JPEG", quality=70)
    except Exception:  # Decoders raise all kinds, and a picture that will not show is no failure.
        return "", ""
    return base64.b64encode(encoded.getvalue()).decode(), size
