"""What all tables share: from rows to samples, and from rows to the members of a shard."""

import json
from abc import abstractmethod
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.files import storage
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import images, values
from equipoise.pipeline.formats.piece import (
    Notes,
    Piece,
    ReadOptions,
    Samples,
    append_members,
    changed,
)
from equipoise.pipeline.formats.tables.columns import Columns, find_image
from equipoise.pipeline.formats.tables.rows import Rows
from equipoise.pipeline.reasons import Reason

_FAILED_DOWNLOADS = pa.array(["failed_to_download", "failed_to_resize"], pa.large_string())


@dataclass(frozen=True, kw_only=True)
class TablePiece(Piece):
    columns: Columns
    first_row: int

    @abstractmethod
    def rows(self, options: ReadOptions) -> Rows: ...

    @property
    def has_images(self) -> bool:
        return self.columns.image is not None

    def read(self, options: ReadOptions, notes: Notes) -> Samples:
        rows, columns = self.rows(options), self.columns
        notes.fields.update(rows.names)
        reasons = np.zeros(rows.count, np.uint8)
        table = {"key": self._keys(rows), "caption": pa.nulls(rows.count, pa.large_string())}
        if columns.caption:
            notes.caption_fields.add(columns.caption)
            table["caption"] = values.captions(rows.find(columns.caption), rows.broken)
        if columns.uid:
            table["uid"] = values.texts(rows.column(columns.uid))
        if columns.image:
            table |= self._look_at_images(rows, columns.image, reasons, options)
        is_sample = np.ones(rows.count, np.bool_)
        if columns.status:
            failed = pc.is_in(values.texts(rows.column(columns.status)), _FAILED_DOWNLOADS)
            is_sample = ~failed.to_numpy(zero_copy_only=False)
        for row, problem in sorted(rows.broken.items()):
            if is_sample[row]:
                notes.damaged_sample(rows.url, f"{rows.place(row)}: {problem}.")
                reasons[row] = Reason.DAMAGED
        return Samples(pa.table({**table, "reason": reasons}), rows, is_sample)

    def unpack(self, samples: pa.Table, options: ReadOptions, scratch: IO[bytes]) -> pa.Array:
        rows = self.rows(options).documents(samples["item"].to_numpy())
        has_versions = "image_version" in samples.column_names
        versions = samples["image_version"].to_pylist() if has_versions else [None] * len(samples)
        return append_members(map(self._members, rows, versions), scratch)

    def _keys(self, rows: Rows) -> pa.Array:
        """The id column, and the row's number in its file where there is none."""
        keys = None
        if self.columns.key:
            keys = pc.utf8_trim_whitespace(values.texts(rows.column(self.columns.key)))
            if not keys.null_count:
                return keys
        numbers = pa.array(self.first_row + np.arange(rows.count)).cast(pa.large_string())
        return numbers if keys is None else pc.coalesce(keys, numbers)

    def _look_at_images(
        self, rows: Rows, name: str, reasons: Array, options: ReadOptions
    ) -> dict[str, pa.Array]:
        if rows.holds_bytes(name) and rows.has_all_bytes(name) and not options.hash_images:
            return {}
        versions: list[str | None] = []
        hashes = []
        for row, value in enumerate(rows.values(name)):
            image = self._image(value)
            size = image.size if isinstance(image, storage.FileInfo) else len(image)
            versions.append(None if isinstance(image, bytes) else f"{image.size} {image.version}")
            if size > limits.MEMBER_BYTES:
                rows.broken[row] = (
                    f"its image is over the limit of {limits.show(limits.MEMBER_BYTES)}"
                )
            elif not size:
                reasons[row] = Reason.NO_IMAGE
            is_hashed = options.hash_images and 0 < size <= limits.MEMBER_BYTES
            hashes.append(images.image_hash(_content(image)) if is_hashed else None)
        return {
            "image_version": pa.array(versions, pa.large_string()),
            "image_hash": pa.array(hashes, pa.large_binary()),
        }

    def _image(self, value: Any) -> bytes | storage.FileInfo:
        """A cell's bytes, or the file that it names. Hugging Face's struct may hold either."""
        if isinstance(value, dict):
            value = value.get("bytes") or value.get("path")
        if isinstance(value, str):
            return find_image(self.columns.image_root, value) or b""
        return value if isinstance(value, bytes) else b""

    def _members(self, row: dict[str, Any], version: str | None) -> dict[str, bytes]:
        name = self.columns.image or ""
        image = self._image(row[name])
        content = _content(image)
        if version is not None:
            now = storage.stat(image.url) if isinstance(image, storage.FileInfo) else None
            if now is None or f"{now.size} {now.version}" != version:
                raise changed(f"The image {row[name]!r} of {self.file.url}")
        if isinstance(row[name], dict):
            row[name] = row[name].get("path")
        elif isinstance(row[name], bytes):
            del row[name]
        metadata = json.dumps(row, default=values.as_json).encode()
        return {images.extension_of(content): content, "json": metadata}


def _content(image: bytes | storage.FileInfo) -> bytes:
    return image if isinstance(image, bytes) else storage.read_bytes(image.url)
