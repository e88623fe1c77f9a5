"""Tables on storage: Arrow files between stages, and Parquet for people."""

from collections.abc import Sequence

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from equipoise.core.errors import unreadable
from equipoise.core.files import storage


def _source(url: str) -> pa.NativeFile:
    # Our own files are replaced, never changed in place, so mapping them is safe.
    return (
        pa.BufferReader(storage.read_bytes(url)) if storage.is_remote(url) else pa.memory_map(url)
    )


def write_table(url: str, table: pa.Table, *, compress: bool = False) -> None:
    options = pa.ipc.IpcWriteOptions(compression="lz4" if compress else None, use_threads=False)
    with (
        storage.atomic_writer(url) as file,
        pa.ipc.new_file(file, table.schema, options=options) as out,
    ):
        out.write_table(table)


def read_table(url: str, columns: Sequence[str] | None = None) -> pa.Table:
    """The table, or those of `columns` that it has."""
    source = _source(url)
    try:
        reader = pa.ipc.open_file(source)
    except pa.ArrowInvalid as error:
        raise unreadable(url, error) from error
    if columns is None:
        return reader.read_all()
    wanted = [at for at, name in enumerate(reader.schema.names) if name in columns]
    if not storage.is_remote(url):
        # All of a mapped file costs nothing, while Arrow would copy chosen columns.
        return reader.read_all().select(wanted)
    options = pa.ipc.IpcReadOptions(included_fields=wanted, use_threads=False)
    return pa.ipc.open_file(source, options=options).read_all()


def write_parquet(
    url: str,
    table: pa.Table | pl.DataFrame,
    dictionary: Sequence[str] = (),
    metadata: dict[str, str] | None = None,
) -> None:
    """Readers see plain types, even for the columns named as dictionary-encoded."""
    table = table.to_arrow() if isinstance(table, pl.DataFrame) else table
    numeric = [field.name for field in table.schema if pa.types.is_primitive(field.type)]
    # Dictionary codes hardly compress, so they get the quicker codec.
    codecs = dict.fromkeys(table.column_names, "zstd") | dict.fromkeys(dictionary, "snappy")
    with (
        storage.atomic_writer(url) as file,
        pq.ParquetWriter(
            file,
            table.schema,
            compression=codecs,
            use_dictionary=list(dictionary),
            dictionary_pagesize_limit=64 << 20,
            write_statistics=numeric,
            write_batch_size=1 << 14,
            store_schema=False,
        ) as writer,
    ):
        writer.write_table(table)
        if metadata:
            writer.add_key_value_metadata(metadata)


def read_parquet(url: str, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """A file that one of our jobs wrote."""
    try:
        return pl.DataFrame(pq.ParquetFile(_source(url)).read(columns, use_threads=False))
    except (FileNotFoundError, pa.ArrowInvalid) as error:
        raise unreadable(url, error) from error
