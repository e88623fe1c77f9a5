"""Chooses a file's reader by its content, and stores pieces as plain JSON."""

from dataclasses import asdict, fields, is_dataclass
from typing import Any

from equipoise.core.files import text
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.formats.archives.folder import FolderPiece
from equipoise.pipeline.formats.archives.tar import TarPiece, tar_pieces
from equipoise.pipeline.formats.piece import Notes, Piece, ReadOptions, damaged
from equipoise.pipeline.formats.sources import content
from equipoise.pipeline.formats.sources.discovery import TAR
from equipoise.pipeline.formats.tables import parquet
from equipoise.pipeline.formats.tables.delimited import DelimitedPiece, delimited_pieces
from equipoise.pipeline.formats.tables.jsonl import JsonLinesPiece, jsonl_pieces

_KINDS: dict[str, Any] = {
    "tar": TarPiece,
    "folder": FolderPiece,
    "parquet": parquet.ParquetPiece,
    "delimited": DelimitedPiece,
    "jsonl": JsonLinesPiece,
}


def cut_into_pieces(file: FileInfo, options: ReadOptions, notes: Notes) -> list[Piece]:
    name = file.url.lower().removesuffix(".gz")
    head = content.head(file)
    if not file.size:
        raise damaged(file.url, "the file is empty")
    content.refuse_unsupported(file.url, head)
    if TAR.search(file.url) or head[257:262] == b"ustar" or head[:1024] == bytes(1024):
        return tar_pieces(file)
    if head.startswith(parquet.MAGIC) or name.endswith((".parquet", ".pq")):
        if content.is_gzip(file):
            raise damaged(file.url, "a Parquet file inside gzip cannot be read. Decompress it")
        return parquet.parquet_pieces(file, options, notes)
    start = head[:4096].decode(text.marked_encoding(head) or "utf-8", "ignore")
    start = "".join(start.lstrip("\ufeff").split())
    if start.startswith(('{"', "{}", '[{"')) or name.endswith((".jsonl", ".ndjson")):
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
