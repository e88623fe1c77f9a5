"""The two sides of a join, and which of their columns holds the ids."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import one_array
from equipoise.pipeline.formats.fields import kept
from equipoise.pipeline.formats.fields.caption_hashes import CAPTION_HASH, caption_hashes
from equipoise.pipeline.stages.annotate.joining.spelling import Spelling
from equipoise.pipeline.stages.pairs import Pairs

# The columns that every scan has, or may have. Any other is a kept field.
SCANNED = ("key", "uid", "caption")
_STORED_HASH = kept.PREFIX + CAPTION_HASH
_TEXT = pa.large_string()


@dataclass(frozen=True)
class Side:
    """The pool or a side table, to be joined by one of its columns."""

    rows: Pairs
    column: str
    spelling: Spelling | None = None

    @property
    def stored_columns(self) -> list[str]:
        """The columns of the scan that `raw_ids` needs."""
        if self.column == "caption":
            return ["caption", CAPTION_HASH, _STORED_HASH]
        return ["reason", self._stored_name]

    def raw_ids(self, rows: pa.Table) -> pa.Array:
        """Return the ids as they are spelt, with nulls where these rows have none."""
        if self.column == "caption":
            return hashes_of(rows).cast(_TEXT)
        ids = kept.conformed(rows, pa.field(self._stored_name, _TEXT))
        if self.column in SCANNED:
            return ids
        ids = pc.utf8_trim_whitespace(ids)
        return pc.if_else(pc.equal(ids, ""), None, ids)

    def ids(self, rows: pa.Table) -> pa.Array:
        """Return the ids in the form in which they are compared."""
        return self.spelling.apply(self.raw_ids(rows)) if self.spelling else self.raw_ids(rows)

    def read_ids(self, number: int) -> pa.Array:
        """Read a partition's ids as they are spelt."""
        return self.raw_ids(self.rows.read(number, self.stored_columns))

    def first_id(self) -> str:
        """Find an id to show in a message."""
        ids = (self.read_ids(number).drop_null() for number in self.rows.partitions)
        return next((str(each[0]) for each in ids if len(each)), "")

    @property
    def _stored_name(self) -> str:
        return self.column if self.column in SCANNED else f"{kept.PREFIX}{self.column}"


@dataclass(frozen=True)
class Sides:
    """The pool, and the table whose rows its pairs are to get."""

    pool: Side
    table: Side
    # The table's columns, in types that suit all of its files.
    schema: pa.Schema
    # Whether the table has captions or their hashes, to verify its rows by.
    has_captions: bool = False

    def table_rows(self, number: int, span: slice = slice(None)) -> tuple[pa.Table, pa.Table]:
        """Read rows of a partition of the table: as they are stored, and as the pairs get them."""
        hashed = ["caption", _STORED_HASH] * self.has_captions
        names = [*self.table.stored_columns, *self.schema.names, *hashed, "reason"]
        rows = self.table.rows.read(number, names)[span]
        columns = {each.name: kept.conformed(rows, each) for each in self.schema}
        hashes = hashes_of(rows) if self.has_captions else pa.nulls(len(rows), pa.int64())
        return rows, pa.table({**columns, CAPTION_HASH: hashes})


def hashes_of(rows: pa.Table) -> pa.Array:
    """Return the hashes of these rows' captions: those stored in scores, or else new ones."""
    if _STORED_HASH in rows.column_names:
        return one_array(rows[_STORED_HASH]).cast(pa.int64())
    return caption_hashes(rows)
