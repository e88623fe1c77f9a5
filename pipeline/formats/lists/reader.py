"""A small file of keywords as a table of text: from lines, JSON, CSV, Parquet or Excel."""

import re
from dataclasses import dataclass
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from equipoise.core.compiled import one_array
from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage, text
from equipoise.pipeline import limits
from equipoise.pipeline.formats.fields import documents, values
from equipoise.pipeline.formats.lists import workbook
from equipoise.pipeline.formats.sources import compression, content, foreign
from equipoise.pipeline.formats.tables import parquet, records
from equipoise.pipeline.formats.tables.dialect import sniff
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.formats.tables.typed import naming_damage

KEYWORD_NAMES = (
    *("keyword", "keywords", "word", "words", "term", "terms"),
    *("concept", "entry", "name", "label", "tag", "text"),
)
WEIGHT_NAMES = ("weight", "weights", "target", "share", "probability")

BLANK = " \t\r\n\x0b\x0c\x1a\xa0\u200b\u202f\u3000\ufeff"


@dataclass
class ListTable:
    """Columns of text by name or number, and the line or row that each entry came from."""

    location: str
    columns: dict[str, pa.Array]
    places: Any
    unit: str
    separator: str = ""

    def place(self, row: int) -> str:
        return f"{self.location}, {self.unit} {self.places[row]:,}"


def tidy_keywords(table: ListTable, column: pa.Array) -> pl.Series:
    keywords = pl.Series(column).fill_null("").str.strip_chars(BLANK)
    if keywords.str.contains_any(["  ", "\xa0"]).any():
        keywords = keywords.str.replace_all("[ \xa0]+", " ")
    if len(too_long := (keywords.str.len_bytes() > limits.KEYWORD_BYTES).arg_true()):
        raise InputError(
            f"{table.place(too_long[0])}: {quote(keywords[too_long[0]])} is over the limit of "
            f"{limits.show(limits.KEYWORD_BYTES)} for a keyword. Give one keyword per line."
        )
    return keywords


def pick_column(table: ListTable, names: tuple[str, ...], fallback: int | None) -> pa.Array:
    if name := documents.match_name(table.columns, names, table.location):
        return table.columns[name]
    if fallback is None:
        raise InputError(
            f"{table.location}: no column is called `{names[0]}`; "
            f"the columns are {list_names(list(table.columns))}."
        )
    return list(table.columns.values())[fallback]


def read_list(
    location: str,
    code_page: str | None,
    warnings: list[str],
    *,
    is_target: bool,
    names: tuple[str, ...] = KEYWORD_NAMES,
) -> ListTable:
    """Read a small file of any format. A table's header must have one of `names`."""
    file = storage.stat(storage.absolute(location))
    if file is None:
        raise InputError(f"{location}: no such file.")
    too_large = f"{location}: over the limit of {limits.show(limits.KEYWORD_FILE_BYTES)}."
    if file.size > limits.KEYWORD_FILE_BYTES:
        raise InputError(too_large)
    raw = bytearray()
    for chunk in content.decompressed_chunks(file):
        raw += chunk
        if len(raw) > limits.KEYWORD_FILE_BYTES:
            raise InputError(too_large)
    name = compression.plain_name(location.lower())
    if workbook.is_workbook(name, bytes(raw[:4096])):
        sheet = workbook.as_tsv(location, bytes(raw), "weight" if is_target else names[0], warnings)
        return _from_delimited(location, sheet, is_target, names, separator="\t")
    foreign.refuse(location, bytes(raw[:4096]))
    if name.endswith(".parquet") or (raw.startswith(parquet.MAGIC) and raw.endswith(parquet.MAGIC)):
        return _from_parquet(location, bytes(raw))
    decoded, guessed = text.decode(bytes(raw), location, code_page)
    warnings += guessed
    if "\0" in decoded:
        raise InputError(f"{location}: this is not a text, JSON, Parquet or .xlsx file.")
    if name.endswith(".json") or re.match(r'\s*[\[{]\s*"', decoded):
        return _from_json(location, decoded, is_target)
    if is_target or name.endswith((".csv", ".tsv")):
        return _from_delimited(location, decoded.encode(), is_target, names)
    lines = pl.Series([decoded.replace("\r\n", "\n").replace("\r", "\n")]).str.split("\n")[0]
    return ListTable(location, {"keyword": lines.to_arrow()}, range(1, len(lines) + 1), "line")


def _from_parquet(location: str, raw: bytes) -> ListTable:
    with naming_damage(location):
        table = pq.ParquetFile(pa.BufferReader(raw)).read()
    names = [name for name in table.column_names if not name.startswith("__index_level")]
    columns = {name: values.texts(one_array(table[name])) for name in names}
    return ListTable(location, columns, range(len(table)), "row")


def _from_json(location: str, decoded: str, is_target: bool) -> ListTable:
    try:
        document = documents.parse(decoded.encode())
        if is_target and isinstance(document, dict):
            found = {"keyword": list(document), "weight": list(document.values())}
        elif not is_target and isinstance(document, list):
            found = {"keyword": document}
        else:
            raise ValueError("not an object of weights" if is_target else "not a list of keywords")
        texts = {name: [documents.as_text(item) for item in each] for name, each in found.items()}
    except ValueError as problem:
        raise InputError(f"{location}: {problem}.") from None
    columns = {name: pa.array(each, pa.large_string()) for name, each in texts.items()}
    return ListTable(location, columns, range(1, len(document) + 1), "item")


def _from_delimited(
    location: str, raw: bytes, is_target: bool, names: tuple[str, ...], separator: str | None = None
) -> ListTable:
    known = [*names, *(WEIGHT_NAMES if is_target else ())]
    dialect = sniff(raw, known, final=True, separator=separator)
    is_list = dialect is not None and not any(dialect.top[1:])
    if dialect and is_list and dialect.rows_above and names[0] not in dialect.top[0].lower():
        # Below the first line of a list of words, `word` is just a word.
        dialect = sniff(raw, [], final=True, separator=dialect.syntax.separator, header=False)
    if dialect is None:
        raise InputError(f"{location}: it holds no keywords.")
    has_header = dialect.has_header and (not is_list or dialect.top[0].lower() in known)
    start, line = dialect.top_end if has_header else dialect.top_start
    rows = records.split(raw[start:], dialect.syntax, first_line=line)
    width = len(dialect.top)
    table = ListTable(location, {}, rows.lines, "line", dialect.syntax.separator)
    if len(misfits := rows.misfits(1, width).nonzero()[0]):
        cells = quote(" | ".join(rows.cells(misfits[0])))
        raise InputError(
            f"{table.place(misfits[0])}: {cells} has more than {width} fields. "
            "A field that holds the separator needs quotes."
        )
    for position in range(min(width, rows.filled.max(initial=1))):
        name = dialect.top[position] if has_header else ""
        table.columns[name or str(position + 1)] = rows.column(position)
    return table
