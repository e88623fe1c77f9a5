"""What all tables share: from rows to samples, and from rows to the members of a shard."""

import json
import os
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array
from equipoise.core.files.storage import FileInfo
from equipoise.core.files.text import storable
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import cells, chats, documents, images, values
from equipoise.pipeline.formats.fields.image_stats import ImageStats
from equipoise.pipeline.formats.piece import (
    TASK_LOOSE_FILES,
    TASK_ROWS,
    Notes,
    Piece,
    ReadOptions,
    Samples,
    append_members,
)
from equipoise.pipeline.formats.sources.content import read_files
from equipoise.pipeline.formats.tables import image_versions
from equipoise.pipeline.formats.tables.columns import Columns, spells_lists
from equipoise.pipeline.formats.tables.image_columns import several_images_warning
from equipoise.pipeline.formats.tables.image_files import Lookup, look_up
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED, Rows
from equipoise.pipeline.reasons import Reason

_ROWS_IN_HAND = 256
_FAILED_DOWNLOADS = pa.array(["failed_to_download", "failed_to_resize"], pa.large_string())


def task_rows(columns: Columns, most: int = TASK_ROWS) -> int:
    """The most rows for one task: far fewer where each costs requests for a file."""
    return min(most, TASK_LOOSE_FILES) if columns.names_files else most


@dataclass(frozen=True, kw_only=True)
class TablePiece(Piece):
    """A range of rows in a table."""

    columns: Columns
    first_row: int
    count: int
    # Names the stored copy that is read in place of the file, where that itself would not do.
    copy: str | None

    @abstractmethod
    def rows(self, options: ReadOptions) -> Rows: ...

    @property
    def has_images(self) -> bool:
        return self.columns.image is not None

    def read(self, options: ReadOptions, notes: Notes) -> Samples:
        rows, columns = self.rows(options), self.columns
        notes.fields.update(rows.names)
        for name in options.kept:
            notes.add_class_names(name, rows.class_names(name))
        reasons = np.zeros(rows.count, np.uint8)
        # `read_pairs` applies --key, to every format alike.
        key = None if options.key else columns.key
        ids = {name: values.texts(rows.column(name)) for name in {key, columns.uid} if name}
        keys = self._keys(ids.get(key or ""), rows.count)
        table = {"key": keys, "caption": pa.nulls(rows.count, pa.large_string())}
        if columns.caption:
            notes.caption_fields.add(columns.caption)
            table["caption"] = self._captions(rows, columns.caption, notes)
        if columns.uid:
            table["uid"] = ids[columns.uid]
        if columns.image:
            notes.image_fields.add(self._image_field(options))
            table |= self._look_at_images(rows, columns.image, reasons, options, notes)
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
        has_files = "image_url" in samples.column_names
        seen = samples.select(["image_url", "image_version"]).to_pylist() if has_files else None
        files = [_file(**each) for each in seen] if seen else [None] * len(samples)
        contents = read_files(filter(None, files))
        members = (
            self._members(row, next(contents) if file else None)
            for row, file in zip(rows, files, strict=True)
        )
        return append_members(members, scratch)

    def _captions(self, rows: Rows, name: str, notes: Notes) -> pa.Array:
        column = rows.find(name)
        assert column is not None
        if rows.is_ragged and name in chats.NAMES:
            # Sets of conversations are often joined into one file, whatever each calls them.
            forms = [rows.column(each) for each in (name, *chats.NAMES) if each in rows.names]
            column = [next(filter(None, row), None) for row in zip(column, *forms, strict=True)]
        if rows.is_ragged or (name in rows.names and rows.may_hold_text(name)):
            # Later rows may spell out lists though the first ones do not.
            sample = list(filter(None, values.spaced_items(column, ROWS_SAMPLED)))
            if self.columns.caption_lists or spells_lists(sample, rows.url, name, notes):
                column = list(map(cells.spelled_out, values.items(column)))
        return values.captions(column, rows.broken)

    def _image_field(self, options: ReadOptions) -> str:
        """For the summary, with the folder if the reader had to look for it."""
        name, root = self.columns.image or "", self.columns.image_root
        is_plain = root in (options.image_root, self.file.url.rpartition("/")[0])
        return name if is_plain else f"{name} in {storable(root)}"

    def _keys(self, ids: pa.Array | None, count: int) -> pa.Array:
        """The id column, and the row's number in its file where there is none."""
        keys = None if ids is None else pc.utf8_trim_whitespace(ids)
        if keys is not None and not keys.null_count:
            return keys
        numbers = pa.array(self.first_row + np.arange(count)).cast(pa.large_string())
        return numbers if keys is None else pc.coalesce(keys, numbers)

    def _look_at_images(
        self, rows: Rows, name: str, reasons: Array, options: ReadOptions, notes: Notes
    ) -> dict[str, pa.Array]:
        is_whole = name in rows.names and rows.holds_bytes(name) and rows.has_all_bytes(name)
        if is_whole and not options.hash_images:
            return {}
        seen, looks = Lookup({}, {}), ImageStats(options)
        files: list[FileInfo | None] = []
        for batch in self._images(rows, name, seen, notes):
            usable = []
            for image in batch:
                size = image.size if isinstance(image, FileInfo) else len(image)
                if size > limits.MEMBER_BYTES:
                    limit = limits.show(limits.MEMBER_BYTES)
                    rows.broken[len(files)] = f"its image is over the limit of {limit}"
                elif not size:
                    reasons[len(files)] = Reason.NO_IMAGE
                files.append(image if isinstance(image, FileInfo) else None)
                usable.append(image if options.hash_images and size <= limits.MEMBER_BYTES else b"")
            read = read_files(each for each in usable if isinstance(each, FileInfo))
            for each in usable:
                looks.add(each if isinstance(each, bytes) else next(read))
        image_versions.record_files(self.file.url, self.first_row, seen, options)
        urls = [file and os.fsencode(file.url) for file in files]
        return {
            "image_url": pa.array(urls, pa.large_binary()),
            "image_version": pa.array(map(image_versions.version_of, files), pa.large_string()),
            **looks.columns(),
        }

    def _images(
        self, rows: Rows, name: str, seen: Lookup, notes: Notes
    ) -> Iterator[list[bytes | FileInfo]]:
        """Each row's bytes or file, in batches whose files are looked up together."""
        held, has_several = map(cells.images_in, rows.values_at(name)), False
        while lists := list(islice(held, _ROWS_IN_HAND)):
            if not has_several and (has_several := any(len(each) > 1 for each in lists)):
                notes.warnings.append(several_images_warning(rows.url, name))
            batch = [next(iter(each), b"") for each in lists]
            paths = [each for each in batch if isinstance(each, str)]
            lookup = look_up(self.columns.image_root, paths, bare=self.columns.bare_names)
            seen.tried.update(lookup.tried)
            yield [lookup.found.get(each, b"") if isinstance(each, str) else each for each in batch]

    def _members(self, row: dict[str, Any], content: bytes | None) -> dict[str, bytes]:
        name = self.columns.image or ""
        outer = name if name in row else name.partition(".")[0]
        if content is None:
            holder = row[outer]
            if name != outer and isinstance(holder, str):
                holder = cells.as_list(holder) or documents.parse(holder.encode())
            image = _first_image(documents.follow({outer: holder}, name))
            content = image if isinstance(image, bytes) else b""
        if name == outer and isinstance(row.get(name), dict):
            row[name] = row[name].get("path")
        elif any(isinstance(each, bytes) for each in cells.images_in(row.get(outer))):
            del row[outer]
        metadata = json.dumps(row, default=values.as_json).encode()
        return {images.extension_of(content): content, "json": metadata}


def _first_image(value: Any) -> bytes | str:
    return next(iter(cells.images_in(value)), b"")


def _file(image_url: bytes | None, image_version: str | None) -> FileInfo | None:
    if image_url is None or image_version is None:
        return None
    size, _, version = image_version.partition(" ")
    return FileInfo(os.fsdecode(image_url), int(size), version)
