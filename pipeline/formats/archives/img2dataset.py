"""Reads a tar's captions and metadata from the Parquet file that img2dataset writes beside it.

That spares a download. It is only a guess at what the tar holds, until `stages/img2dataset.py` has
compared the two.
"""

import io
import tarfile

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from equipoise.core.files import storage
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.archives.samples import Documents, uid_column
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.piece import MEMBERS, Notes, ReadOptions, Samples
from equipoise.pipeline.formats.sources import zips
from equipoise.pipeline.formats.sources.partitions import partition_values
from equipoise.pipeline.sql import where

_FIRST_HEADER_BYTES = 2048
_COLUMNS = ("key", "caption", "status")


def read_tar_metadata(tar: FileInfo, options: ReadOptions, notes: Notes) -> Samples | None:
    """Read a tar's samples, without their `members`. Return None if the tar must be read itself."""
    if not (storage.is_remote(tar.url) and tar.url.endswith(".tar")) or zips.is_member(tar):
        return None
    if options.caption not in (None, "txt") or options.image or partition_values(f"{tar.url}/"):
        return None
    side = storage.stat(f"{tar.url.removesuffix('.tar')}.parquet")
    if not side or side.size > tar.size / 2:
        return None
    needed = {*options.kept, *(where.field_names(options.where) if options.where else ())}
    needed = {name.removeprefix("json.") for name in filter(None, (*needed, options.key))}
    try:
        table = pq.ParquetFile(pa.BufferReader(storage.read_bytes(side.url)))
        names = table.schema_arrow.names
        if not needed.union(_COLUMNS) <= set(names):
            return None
        read = [name for name in names if name in {"uid", "split", *needed, *_COLUMNS}]
        rows = pl.DataFrame(table.read(read, use_threads=False)).filter(status="success")
        captions = rows["caption"].fill_null("").str.replace_all("\r\n", "\n")
        head = storage.read_bytes(tar.url, 0, min(_FIRST_HEADER_BYTES, tar.size))
        with tarfile.open(fileobj=io.BytesIO(head), mode="r:") as start:
            key, _, extension = (start.next() or tarfile.TarInfo()).name.partition(".")
    except (pa.ArrowException, pl.exceptions.PolarsError, tarfile.TarError):
        return None
    keys = rows["key"]
    if keys.head(1).to_list() != [key] or keys.has_nulls() or extension not in images.EXTENSIONS:
        return None
    parsed = rows.to_dicts()
    notes.caption_fields.add("txt")
    notes.image_fields.add(f".{extension}")
    notes.fields.update([extension, "json", "txt"], (f"json.{name}" for name in names))
    columns = {
        "key": keys.to_arrow(),
        "caption": captions.str.strip_chars_end("\r\n").to_arrow(),
        "reason": np.zeros(len(rows), np.uint8),
        "uid": uid_column(parsed),
        "members": pa.nulls(len(rows), MEMBERS),
    }
    return Samples(pa.table(columns), Documents(parsed, tar.url))
