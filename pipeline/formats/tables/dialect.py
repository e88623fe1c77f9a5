"""Works out a text table's separator and header from its first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from equipoise.pipeline.formats.fields.cells import is_base64_image, names_image
from equipoise.pipeline.formats.tables.records import Records, Syntax, split

SEPARATORS = ("\t", ",", ";", "|")
_ROWS_SAMPLED = 200
_LINES_ABOVE_HEADER = 20
_MOSTLY = 0.8
_EXCEL_HINT = re.compile(rb'"?sep=([\t,;|])"?\r*(\n|\r)')
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?|[0-9a-f]{16,}")
_LINK = re.compile(r"(?i)[a-z][a-z0-9+]*://\S")


@dataclass(frozen=True)
class Dialect:
    syntax: Syntax
    # None where the first rows do not show whether there is a header.
    has_header: bool | None
    # The first row that is part of the table, and a sample of those after it.
    top: list[str]
    below: list[list[str]]
    # The offset and line number at which `top` starts, and at which it ends.
    top_start: tuple[int, int]
    top_end: tuple[int, int]
    rows_above: int = 0
    # Whether the first row reads as a sentence: several words, and a space after each separator.
    is_prose: bool = False


def is_text(cell: str) -> bool:
    """Whether a cell could be a caption or a column's name, not a number, link or image."""
    is_image = names_image(cell) or is_base64_image(cell)
    return not (is_image or _NUMBER.fullmatch(cell) or _LINK.match(cell))


def sniff(
    head: bytes,
    known_names: Sequence[str],
    *,
    final: bool,
    separator: str | None = None,
    header: bool | None = None,
) -> Dialect | None:
    """The dialect, or None for a table with no rows. A header has one of `known_names`."""
    newline = "\n" if b"\n" in head or b"\r" not in head else "\r"
    skipped = 0
    if hint := _EXCEL_HINT.match(head):
        separator, skipped = separator or hint[1].decode(), hint.end()
    readings = [
        _Reading(head, skipped, Syntax(each, newline=newline), final)
        for each in ((*SEPARATORS, "") if separator is None else (separator,))
    ]
    readings = [reading for reading in readings if reading.rows]
    if not readings:
        return None
    names = {name.lower() for name in known_names}
    if header is not False:
        named = [(each, row) for each in readings if (row := each.header_row(names)) is not None]
        if named:
            reading, row = max(named, key=lambda found: found[0].score(found[1]))
            return reading.dialect(row, has_header=True)
    fitting = [each for each in readings[:-1] if each.is_table()]
    reading = fitting[0] if fitting else readings[-1]
    row = reading.first_full_row()
    has_header = reading.shows_header(row) if header is None else header
    return reading.dialect(row if has_header else 0, has_header)


class _Reading:
    """The first rows under one separator."""

    def __init__(self, head: bytes, skipped: int, syntax: Syntax, final: bool) -> None:
        self.head, self.skipped, self.syntax = head, skipped, syntax
        self.records: Records = split(head[skipped:], syntax, final=final)
        sampled = range(min(len(self.records), _ROWS_SAMPLED))
        self.rows = [[cell.strip() for cell in self.records.cells(row)] for row in sampled]
        self.width = Counter(map(len, self.rows)).most_common(1)[0][0] if self.rows else 0

    def fit(self, row: int) -> float:
        """The share of later rows that have this row's width."""
        later = self.records.misfits(self.records.filled[row], self.records.widths[row])
        return 1 - float(later[row + 1 : len(self.rows)].sum()) / max(len(self.rows) - row - 1, 1)

    def header_row(self, names: set[str]) -> int | None:
        candidates = [
            row
            for row, cells in enumerate(self.rows[:_LINES_ABOVE_HEADER])
            if (len(cells) > 1 or self.width == 1)
            and any(cell.lower() in names for cell in cells)
            and not any(map(_LINK.match, cells))
            and (row == 0 or self._is_header_below_title(row))
        ]
        # A title such as `Captions` is a known name too, but does not fill the row.
        full = [row for row in candidates if self.records.filled[row] >= self.usual_filled]
        return next(iter(full or candidates), None)

    def _is_header_below_title(self, row: int) -> bool:
        filled, lines = self.records.filled, self.records.lines
        if row + 1 == len(self.rows) or not all(map(is_text, self.rows[row])):
            return False
        as_wide = [self.rows[above] for above in range(row) if filled[above] >= filled[row]]
        if not all(is_text(cell) for cells in as_wide for cell in cells):
            return False
        is_comment = self.rows[row - 1][0].startswith("#")
        is_set_apart = row == 1 or is_comment or lines[row] - lines[row - 1] > 1
        return bool(is_set_apart or not as_wide) and self.fit(row) >= _MOSTLY

    def score(self, row: int) -> tuple[bool, float, bool]:
        return len(self.rows[row]) > 1, self.fit(row), not self.syntax.separator

    def is_table(self) -> bool:
        share = sum(len(cells) == self.width for cells in self.rows) / len(self.rows)
        # Commas are common in captions; tabs are not.
        return self.width > 1 and share >= (0.5 if self.syntax.separator == "\t" else _MOSTLY)

    @property
    def usual_filled(self) -> int:
        return int(Counter(self.records.filled[: len(self.rows)].tolist()).most_common(1)[0][0])

    def first_full_row(self) -> int:
        return int((self.records.filled >= self.usual_filled).argmax())

    def shows_header(self, row: int) -> bool | None:
        """A column of links or numbers tells: does its first cell differ from the rest?"""
        top, below = self.rows[row], self.rows[row + 1 :] or [self.rows[row]]
        telling = [
            is_text(cell)
            for column, cell in enumerate(top)
            if cell and not is_mostly_text(below, column)
        ]
        return all(telling) if telling else None

    def dialect(self, row: int, has_header: bool | None) -> Dialect:
        def place(offset: int) -> tuple[int, int]:
            return offset, 1 + self.head.count(self.syntax.newline.encode(), 0, offset)

        start = self.skipped + (int(self.records.ends[row - 1]) if row else 0)
        end = self.skipped + int(self.records.ends[row])
        top = self.rows[row] if has_header else (self.rows[row] + [""] * self.width)[: self.width]
        below = self.rows[row + 1 :]
        later_names = self.records.cells(row)[1:] if has_header else []
        padded = bool(later_names) and all(name.startswith(" ") for name in later_names)
        return Dialect(
            replace(self.syntax, padded=padded),
            has_header,
            top,
            below,
            place(start),
            place(end),
            row,
            all(cell.startswith(" ") for cell in self.records.cells(row)[1:])
            and any(" " in cell for cell in top),
        )


def is_mostly_text(rows: Sequence[Sequence[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row) and row[column]]
    return sum(map(is_text, cells)) > (1 - _MOSTLY) * len(cells) or not cells
