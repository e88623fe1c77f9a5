"""The columns that come from reading each sample's image."""

import pyarrow as pa

from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.similarity.thumbnails import decode_images

HASH, PROBLEM, THUMBNAIL = "image_hash", "image_problem", "image_thumbnail"
SIZE = {"width": "image_width", "height": "image_height"}

_BATCH, _BATCH_BYTES = 64, 4 << 20
_DECODED = {
    PROBLEM: pa.uint8(),
    **dict.fromkeys(SIZE.values(), pa.int32()),
    THUMBNAIL: pa.large_binary(),
}


class ImageStats:
    """Takes images one by one, so that few are in memory at a time."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._hashes: list[bytes | None] = []
        self._decoded: list[tuple[object, ...]] = []
        self._waiting: list[bytes] = []

    def add(self, content: bytes | None) -> None:
        """Hash one more image, and decode it if the options need that."""
        self._hashes.append(images.image_hash(content) if content else None)
        if self._options.check_images or self._options.sketch_images:
            self._waiting.append(content or b"")
            if len(self._waiting) == _BATCH or sum(map(len, self._waiting)) > _BATCH_BYTES:
                self._decode_waiting()

    def columns(self) -> dict[str, pa.Array]:
        """Return the results so far, with a row for each image."""
        columns = {HASH: pa.array(self._hashes, pa.large_binary())}
        if self._options.check_images or self._options.sketch_images:
            self._decode_waiting()
            for at, (name, kind) in enumerate(_DECODED.items()):
                if name != THUMBNAIL or self._options.sketch_images:
                    columns[name] = pa.array([each[at] for each in self._decoded], kind)
        return columns

    def _decode_waiting(self) -> None:
        if self._waiting:
            self._decoded += decode_images(self._waiting, sketch=self._options.sketch_images)
            self._waiting = []
