"""Chooses a file's reader by its content, and stores pieces as plain JSON."""

from dataclasses import asdict, fields, is_dataclass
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

_KINDS: dict[str, Any] = {
    "tar": TarPiece,
    "arrow": arrow.ArrowPiece,
    "lines": NamedLinesPiece,
    "parquet": parquet.ParquetPiece,
    "delimited": DelimitedPiece,
    "jsonl": JsonLinesPiece,
}


def cut_into_pieces(file: FileInfo, options: ReadOptions, notes: Notes) -> list[Piece]:
    name = compression.plain_name(file.url.lower())
    head = content.head(file)
    if not file.size:
        raise damaged(file.url, "the file is empty")
    if head[257:262] == b"ustar":
        return tar_pieces(file)
    if head.startswith(parquet.MAGIC):
        return parquet.parquet_pieces(file, options, notes)
    foreign.refuse(file.url, head)
    if head.startswith(arrow.MAGICS) or name.endswith((".arrow", ".feather")):
        return arrow.arrow_pieces(file, options, notes)
    if TAR.search(file.url) or head[:1024] == bytes(1024):
        return tar_pieces(file)
    if name.endswith((".parquet", ".pq")):
        return parquet.parquet_pieces(file, options, notes)
    if images.is_image(head) and not head.startswith(b"P"):
        raise NoCaptionsError(f"{file.url} is an image. Give its folder, or a table that names it.")
    start = head[:4096].decode(text.marked_encoding(head) or "utf-8", "ignore")
    start = "".join(start.lstrip("\ufeff").split())
    is_json = name.endswith(".json") and (start[:1] in "[{" or '{"' in start[:200])
    if is_json or start.startswith(('{"', "{}", '[{"')) or name.endswith((".jsonl", ".ndjson")):
        return jsonl_pieces(file, options, notes)
    return delimited_pieces(file, options, notes)


def piece_to_json(piece: Piece) -> dict[str, Any]:
    kind = next(name for name, cls in _KINDS.items() if isinstance(piece, cls))
    return {"kind": kind, **asdict(piece)}


def piece_from_json(stored: dict[str, Any]) -> Piece:
    cls = _KINDS[stored["kind"]]
    values = {
        each.name: each.type(**stored[each.name]) if is_dataclass(each.type) else stored[each.name]  # type: ignore[operator]
        for each in fields(cls)
    }
    piece: Piece = cls(**values)
    return piece
