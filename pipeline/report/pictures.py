"""Pairs as the page shows them."""

import base64
from dataclasses import dataclass

import pyarrow as pa

from equipoise.core.errors import quote
from equipoise.core.pictures import DecoderCrashError, UndecodableError, with_image
from equipoise.core.progress import log
from equipoise.core.recoding import preview
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.stages.read.plan import Partition

_CAPTION_CHARACTERS = 200
_THUMBNAIL_SIDE = 160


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
        Picture(
            shortened(pair["key"]), shortened(pair["caption"]), *_thumbnail(pair["key"], content)
        )
        for pair, content in zip(texts, Part(pieces, options, {}).images(pairs), strict=True)
    ]


def _thumbnail(key: str, content: bytes) -> tuple[str, str]:
    try:
        jpeg, (width, height) = with_image(content, preview, _THUMBNAIL_SIDE)
    except UndecodableError as error:
        if isinstance(error, DecoderCrashError):
            log.warning("On sample %s, %s. --check-images --skip-bad drops it.", quote(key), error)
        return "", ""
    return base64.b64encode(jpeg).decode(), f"{width} × {height}"
