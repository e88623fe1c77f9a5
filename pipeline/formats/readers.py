"""The registry of file formats. It chooses each file's reader, and stores pieces as JSON."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Any

from equipoise.core.files import text
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.archives.tar import TarPiece, tar_pieces
from equipoise.pipeline.formats.fields import images
from equipoise.pipeline.formats.piece import Notes, Piece, ReadOptions
from equipoise.pipeline.formats.sources import compression, content, foreign
from equipoise.pipeline.formats.sources.errors import damaged
from equipoise.pipeline.formats.sources.names import TAR
from equipoise.pipeline.formats.tables import arrow, parquet
from equipoise.pipeline.formats.tables.columns import NoCaptionsError
from equipoise.pipeline.formats.tables.delimited import DelimitedPiece, delimited_pieces
from equipoise.pipeline.formats.tables.jsonl import JsonLinesPiece, jsonl_pieces
from equipoise.pipeline.formats.tables.lines import NamedLinesPiece

_ARROW_SUFFIXES = (".arrow", ".feather")


@dataclass(frozen=True)
class FileStart:
    """What is known of a file before it is read: its name, and its first bytes once unpacked."""

    url: str
    head: bytes

    def is_named(self, *suffixes: str) -> bool:
        """Check the name's suffix, in any letter case and below that of any compression."""
        return compression.plain_name(self.url.lower()).endswith(suffixes)


@dataclass(frozen=True)
class Reader:
    """One format of pool file: how to recognise it, and how to cut it into pieces."""

    # The classes of its pieces, by the names under which they are stored.
    kinds: dict[str, type[Piece]]
    cut: Callable[[FileInfo, ReadOptions, Notes], list[Piece]]
    # Whether the first bytes prove that a file has this format.
    has_magic: Callable[[FileStart], bool] = lambda start: False
    # Whether it should be tried on a file that no format's magic fits.
    is_likely: Callable[[FileStart], bool] = lambda start: False


def _looks_like_tar(start: FileStart) -> bool:
    # An empty tar is only zeros.
    is_empty = start.head[:1024] == bytes(1024) and not start.is_named(*_ARROW_SUFFIXES)
    return is_empty or bool(TAR.search(start.url))


def _looks_like_json(start: FileStart) -> bool:
    opening = start.head[:4096].decode(text.marked_encoding(start.head) or "utf-8", "ignore")
    opening = "".join(opening.lstrip("\ufeff").split())
    if start.is_named(".json") and (opening[:1] in "[{" or '{"' in opening[:200]):
        return True
    return opening.startswith(('{"', "{}", '[{"')) or start.is_named(".jsonl", ".ndjson")


def _is_image(start: FileStart) -> bool:
    # The magic of a PPM image, such as "P3", could as well start a line of text.
    return images.is_image(start.head) and not start.head.startswith(b"P")


def _refuse_image(file: FileInfo, options: ReadOptions, notes: Notes) -> list[Piece]:
    raise NoCaptionsError(f"{file.url} is an image. Give its folder, or a table that names it.")


# Where several fit a file, the first is taken.
READERS = [
    Reader(
        {"tar": TarPiece},
        lambda file, options, notes: tar_pieces(file),
        has_magic=lambda start: start.head[257:262] == b"ustar",
        is_likely=_looks_like_tar,
    ),
    Reader(
        {"parquet": parquet.ParquetPiece},
        parquet.parquet_pieces,
        has_magic=lambda start: start.head.startswith(parquet.MAGIC),
        is_likely=lambda start: start.is_named(".parquet", ".pq"),
    ),
    Reader(
        {"arrow": arrow.ArrowPiece},
        arrow.arrow_pieces,
        has_magic=lambda start: start.head.startswith(arrow.MAGICS),
        is_likely=lambda start: start.is_named(*_ARROW_SUFFIXES),
    ),
    Reader({}, _refuse_image, is_likely=_is_image),
    Reader({"jsonl": JsonLinesPiece}, jsonl_pieces, is_likely=_looks_like_json),
    Reader(
        {"lines": NamedLinesPiece, "delimited": DelimitedPiece},
        delimited_pieces,
        is_likely=lambda start: True,
    ),
]


def cut_into_pieces(file: FileInfo, options: ReadOptions, notes: Notes) -> list[Piece]:
    """Cut a file into pieces, with the reader that its content or else its name calls for."""
    start = FileStart(file.url, content.head(file))
    if not file.size:
        raise damaged(file.url, "the file is empty")
    reader = next((each for each in READERS if each.has_magic(start)), None)
    if reader is None:
        foreign.refuse(file.url, start.head)
        reader = next(each for each in READERS if each.is_likely(start))
    return reader.cut(file, options, notes)


def _kinds() -> dict[str, Any]:
    return {name: kind for reader in READERS for name, kind in reader.kinds.items()}


def piece_to_json(piece: Piece) -> dict[str, Any]:
    """Convert a piece to JSON, so that a plan can be stored."""
    kind = next(name for name, cls in _kinds().items() if type(piece) is cls)
    return {"kind": kind, **asdict(piece)}


def piece_from_json(stored: dict[str, Any]) -> Piece:
    """Restore a piece from the result of `piece_to_json`."""
    cls = _kinds()[stored["kind"]]
    values = {
        each.name: each.type(**stored[each.name]) if is_dataclass(each.type) else stored[each.name]  # type: ignore[operator]
        for each in fields(cls)
        if each.name in stored
    }
    piece: Piece = cls(**values)
    return piece
