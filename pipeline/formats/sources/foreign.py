"""Sound files in formats that we do not read: what each is, and the way from it to one we do."""

import re

from equipoise.core.errors import DamagedFileError


class ForeignFormatError(DamagedFileError):
    """Nothing is wrong with the file, so the way out is to convert it, not to repair it."""


_TO_TABLE = "Write its rows as Parquet or JSON Lines"
_UNPACK = "Unpack it, and give the folder"
_WORKBOOK = "an Excel workbook", "Save the sheet as CSV"
# A pattern for the name, one for the first bytes, what it is, and the way out.
_FORMATS: list[tuple[str | None, bytes | None, str, str]] = [
    (
        None,
        rb"version https://git-lfs",
        "a Git LFS pointer, not the file itself",
        "Fetch the file with `git lfs pull`",
    ),
    (
        r"\.mds(\.\w+)?$",
        None,
        "a shard of MosaicML's MDS format",
        "Read it with `streaming.LocalDataset`, and write its samples as tars or Parquet",
    ),
    (
        r"\.tfrec(ords?)?(-\d+-of-\d+)?(\.gz)?$",
        # A length of 64 bits, its checksum, and the `features` of an Example.
        rb"(?s)[^\x00].{3}\x00{4}.{4}\x0a.{1,4}\x0a",
        "a TFRecord file",
        "Convert it with Ray Data: `ray.data.read_tfrecords(FILE).write_parquet(FOLDER)`",
    ),
    (
        r"\.lance$",
        None,
        "part of a Lance dataset",
        "Write `lance.dataset(FOLDER).to_batches()` as Parquet",
    ),
    (r"\.(xlsx|xlsm|xlsb|ods)$", rb"\xd0\xcf\x11\xe0|(?s:PK\x03\x04.{26}\[Content_T)", *_WORKBOOK),
    (None, rb"PK\x03\x04", "a zip archive", "Unpack it or, as a pool, give it the ending .zip"),
    (None, rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (None, rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (None, rb"\x04\x22\x4d\x18", "compressed with LZ4", "Decompress it with `lz4 -d`"),
    (r"\.(pkl|pickle)$", rb"\x80[\x04\x05]\x95", "a pickle, which is never loaded", _TO_TABLE),
    (None, rb"\x89HDF\r\n", "an HDF5 file", _TO_TABLE),
    (None, rb"SQLite format 3\x00", "an SQLite database", _TO_TABLE),
    (r"\.mdb$", None, "an LMDB database", _TO_TABLE),
    (None, rb"Obj\x01", "an Avro file", _TO_TABLE),
    (r"\.orc$", None, "an ORC file", _TO_TABLE),
    (None, rb"\x93NUMPY", "a NumPy array", _TO_TABLE),
    (None, rb"FEA1\x00", "a Feather file of version 1", "Save it again with pyarrow"),
    (None, rb"\x0a\x23\xd7\xce", "an MXNet RecordIO file", "Write its samples as tars"),
]
# These come with indexes and manifests, which would only be misread.
SHARD = re.compile(r"(?i)\.(mds|lance|tfrec\w*)\b[^/]*$")


def refuse(url: str, start: bytes) -> None:
    """For a file that is not one that we read. Its name counts only if its bytes are not text."""
    is_binary = re.search("[\0-\x08\ufffd]", start[:4096].decode(errors="replace")[:1000])
    for name, magic, description, way_out in _FORMATS:
        is_named = name and is_binary and re.search(name, url.lower())
        if is_named or (magic and re.match(magic, start)):
            raise ForeignFormatError(f"{url} is {description}. {way_out}.")
