"""Finds the rows of a JSON document, and gives them as JSON Lines.

They are the items of an array (LLaVA, BLIP) or of a list in an object (Karpathy), the members of
an object keyed by image (kohya), or images joined with their annotations (COCO).
"""

import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from equipoise.pipeline.formats.fields import cells, documents
from equipoise.pipeline.formats.tables.columns import NESTED_NAMES
from equipoise.pipeline.formats.tables.image_columns import OBJECT_KEY
from equipoise.pipeline.formats.tables.json_stream import JsonStream, TooLargeError
from equipoise.pipeline.formats.tables.rows import ROWS_SAMPLED

_IMAGES, _ANNOTATIONS, _KEYED = "images", "annotations", ""
# Each image with its annotations in their order, and then the annotations that have no image.
_JOINED = """
    SELECT i.rowid, i.text, a.text FROM items i
    LEFT JOIN items a ON a.list = 'annotations' AND a.link = i.link
    WHERE +i.list = 'images' ORDER BY i.rowid, a.rowid
"""
_ORPHANS = """
    SELECT -a.rowid, CAST('{}' AS BLOB), a.text FROM items a
    WHERE +a.list = 'annotations' AND NOT EXISTS
    (SELECT 1 FROM items i WHERE i.list = 'images' AND i.link = a.link) ORDER BY a.rowid
"""


def is_one_row(document: Any, caption: str | None) -> bool:
    """Whether an object is a row itself, rather than what holds the rows."""
    if not isinstance(document, dict):
        return False
    values = list(document.values())
    if any(isinstance(value, str) and cells.names_image(value) for value in values):
        return True
    if _columns(document, caption) or any(map(cells.names_image, document)):
        return False
    own = {*documents.CAPTION_NAMES, *(caption or "").lower().split(".")}
    # A whole set may have a title or description too.
    texts = [name for name, value in document.items() if isinstance(value, str)]
    if _has_any(texts, own - {"title", "description"}):
        return True
    items = (item for each in values if isinstance(each, list) for item in each[:ROWS_SAMPLED])
    if any(isinstance(item, dict) and _has_any(item, {*own, *NESTED_NAMES}) for item in items):
        return False
    if len(values) > 1 and all(isinstance(each, dict) and _has_any(each, own) for each in values):
        return False
    is_keyed = (
        all(isinstance(value, dict) for value in values)
        or all(any(map(str.isdigit, name)) for name in document)
        or (len(texts) == len(values) > 1 and all(" " in value for value in values))
    )
    return _has_any(document, own - {*NESTED_NAMES}) or not is_keyed


def _has_any(names: Iterable[str], wanted: set[str]) -> bool:
    return any(name.lower() in wanted for name in names)


def _columns(document: dict[str, Any], caption: str | None) -> list[dict[str, Any]] | None:
    """The rows of a table that is stored by column, as pandas does by default."""
    columns = list(document.values())
    if not _has_any(document, {caption.lower()} if caption else {*documents.CAPTION_NAMES}):
        return None
    if all(isinstance(each, dict) and each.keys() == columns[0].keys() for each in columns):
        if not all(map(str.isdecimal, columns[0])):
            return None
        columns = [[each[row] for row in columns[0]] for each in columns]
    elif len(columns) < 2 or not all(isinstance(each, list) for each in columns):
        return None
    if len({len(each) for each in columns}) > 1:
        return None
    return [dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)]


@dataclass
class JsonRows:
    """After `lines`, `holder` is the list that the rows came from, and `splits` are Karpathy's."""

    chunks: Callable[[], Iterable[bytes]]
    caption: str | None
    holder: str = ""
    splits: set[str] = field(default_factory=set)

    def lines(self) -> Iterator[str]:
        first = None
        if (stream := JsonStream(self.chunks())).peek() == "{":
            with suppress(TooLargeError):
                first = JsonStream(self.chunks()).value()[0]
        is_sequence = is_one_row(first, self.caption)
        by_column = _columns(first, self.caption) if first else None
        del first
        while opening := stream.peek():
            if opening == "[":
                yield from (self._row(*item) for item in stream.items())
            elif opening != "{":
                raise stream.error("Expecting an array or an object")
            elif is_sequence:
                yield stream.value()[1]
            elif by_column:
                yield from map(json.dumps, _columns(stream.value()[0], self.caption) or ())
            else:
                yield from self._rows_in_object(stream)

    def _row(self, item: Any, text: str) -> str:
        if isinstance(item, str):
            return f'{{"caption": {text}}}'
        if not isinstance(item, dict) or "sentences" not in item:
            return text
        if isinstance(item.get("split"), str):
            self.splits.add(item["split"])
        folder, name = item.get("filepath"), item.get("filename")
        if isinstance(folder, str) and isinstance(name, str) and not cells.names_image(folder):
            return _with(text, "image_path", json.dumps(f"{folder}/{name}"))
        return text

    def _rows_in_object(self, stream: JsonStream) -> Iterator[str]:
        """Which member holds them is known only at the end, so all wait in a database on disk."""
        with closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE items (list BLOB, link BLOB, text BLOB)")
            stored = (
                (
                    name.encode(errors="replace").decode(),
                    link,
                    text.encode(errors="surrogateescape"),
                )
                for name, link, text in self._members(stream)
            )
            database.executemany("INSERT INTO items VALUES (?, ?, ?)", stored)
            database.execute("CREATE INDEX links ON items (list, link)")
            counts = dict(database.execute("SELECT list, COUNT(*) FROM items GROUP BY list"))
            if {_IMAGES, _ANNOTATIONS} <= counts.keys():
                for query in (_JOINED, _ORPHANS):
                    for _, rows in groupby(database.execute(query), key=lambda row: row[0]):
                        yield _annotated(list(rows))
            elif counts:
                self.holder = max(counts.keys() - {_KEYED} or counts, key=lambda n: (counts[n], n))
                query = "SELECT text FROM items WHERE +list = ? ORDER BY rowid"
                yield from (_text(text) for (text,) in database.execute(query, [self.holder]))

    def _members(self, stream: JsonStream) -> Iterator[tuple[str, str | None, str]]:
        """The list that each item is in, the id of its image, and its row."""
        for name in stream.members():
            if name and stream.opens_list_of_objects() and not cells.names_image(name):
                link = "image_id" if name == _ANNOTATIONS else "id"
                for item, text in stream.items():
                    value = item.get(link) if isinstance(item, dict) else None
                    yield name, None if value is None else ascii(str(value)), self._row(item, text)
                continue
            part = _ANNOTATIONS if stream.opens_list_of_objects() else "caption"
            value, text = stream.value()
            row = text if isinstance(value, dict) else _with("{}", part, text)
            yield _KEYED, None, _with(row, OBJECT_KEY, json.dumps(name))


def _annotated(rows: list[tuple[int, bytes, bytes | None]]) -> str:
    annotations = b", ".join(text for *_, text in rows if text)
    return _with(_text(rows[0][1]), _ANNOTATIONS, f"[{_text(annotations)}]")


def _text(stored: bytes) -> str:
    return stored.decode(errors="surrogateescape")


def _with(row: str, name: str, value: str) -> str:
    """The text of an object, with one more member."""
    start = row[:-1].rstrip()
    return f'{start}{"" if start == "{" else ", "}"{name}": {value}}}'
