"""Splits delimited text into records and fields.

This is our own because CSV libraries repair bad quoting in silence: they drop the quotes of
`"Yes" she said`, or let one stray `"` swallow the rows after it. Here a field counts as quoted
only if it is well formed, and the splitter tallies the evidence on whether the file quotes at all.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa

from equipoise.core.borrowing import borrowed
from equipoise.core.compiled import Array, binary_array, inner, kernel, readonly
from equipoise.pipeline import limits
from equipoise.pipeline.formats.sources.errors import damaged

_QUOTE, _SPACE, _CR, _LF = b'" \r\n'
_UNFINISHED, _NOT_QUOTED = -2, -1
_FIELD_BYTES = limits.RECORD_BYTES
# Counts of well-formed quoted fields, of doubled quotes in them, and of quotes anywhere else.
QUOTED, DOUBLED, STRAY = range(3)


@dataclass(frozen=True)
class Syntax:
    """`separator` is empty where the whole line is one field."""

    separator: str
    quotes: bool = True
    newline: str = "\n"
    # Whether a space follows each separator, as when a table was typed.
    padded: bool = False


@dataclass
class Records:
    """The records that are not blank. Record r has `fields[first[r]:first[r] + widths[r]]`."""

    fields: pa.Array
    first: Array
    widths: Array
    # The width without trailing blank fields.
    filled: Array
    lines: Array
    ends: Array
    evidence: Array
    consumed: int
    next_line: int

    def __len__(self) -> int:
        return len(self.first)

    def cells(self, record: int) -> list[str]:
        """Return the fields of one record as text."""
        fields = self.fields.slice(self.first[record], self.widths[record]).view(pa.large_binary())
        return [field.decode(errors="replace") for field in fields.to_pylist()]

    def misfits(self, least: int, most: int) -> Array:
        """Mark the records that have too few fields, or too many that are not empty."""
        return np.asarray((self.widths < least) | (self.filled > most))

    def column(self, position: int) -> pa.Array:
        """Return one field of every record, with null where a record is too short."""
        return self.fields.take(pa.array(self.first + position, mask=self.widths <= position))


def split(text: bytes, syntax: Syntax, *, first_line: int = 1, final: bool = True) -> Records:
    """UTF-8 text as records. Unless `final`, an unfinished last record is left unconsumed."""
    separator, newline = ord(syntax.separator) if syntax.separator else -1, ord(syntax.newline)
    lines = text.count(newline) + 1
    fields = lines + (text.count(separator) if syntax.separator else 0)
    out, bounds = np.empty(len(text), np.uint8), np.zeros(fields + 1, np.int64)
    rows, evidence = np.empty((lines, 5), np.int64), np.zeros(3, np.int64)
    data = readonly(np.frombuffer(text, np.uint8))
    count, fields, consumed, line = _split(
        data, separator, newline, syntax.quotes, syntax.padded, final, out, bounds, rows, evidence
    )
    first, widths, filled, starts, ends = rows[:count].T
    values = binary_array(out, bounds[: fields + 1]).view(pa.large_string())
    next_line = first_line + line
    return Records(
        values, first, widths, filled, starts + first_line, ends, evidence, consumed, next_line
    )


def stream(chunks: Iterable[bytes], syntax: Syntax, first_line: int, url: str) -> Iterator[Records]:
    """Split chunks of text into records, which may cross the ends of the chunks."""
    pending = b""
    for chunk in chain(chunks, [None]):
        pending += chunk or b""
        records = split(pending, syntax, first_line=first_line, final=chunk is None)
        yield records
        pending, first_line = pending[records.consumed :], records.next_line
        if len(pending) > 2 * _FIELD_BYTES:
            limit = limits.show(_FIELD_BYTES)
            raise damaged(f"{url}, line {first_line:,}", f"the row is over the limit of {limit}")


@inner
def _closing_quote(data: Array, start: int, separator: int, newline: int, final: bool) -> int:
    """Where the field that opens with the quote at `start` closes, if it is well formed."""
    position = start + 1
    while position < len(data) and position - start <= _FIELD_BYTES:
        if data[position] != _QUOTE:
            position += 1
        elif position + 1 < len(data) and data[position + 1] == _QUOTE:
            position += 2
        else:
            for after in data[position + 1 :]:
                if after in (separator, newline):
                    return position
                if after not in (_SPACE, _CR):
                    return _NOT_QUOTED
            return position if final else _UNFINISHED
    return _NOT_QUOTED if final or position < len(data) else _UNFINISHED


@kernel
def _split(
    data: Array,
    separator: int,
    newline: int,
    quotes: bool,
    padded: bool,
    final: bool,
    out: Array,
    bounds: Array,
    rows: Array,
    evidence: Array,
) -> tuple[int, int, int, int]:
    data = borrowed(data)
    count = fields = consumed = line = 0
    while consumed < len(data):
        position, written, width, filled, breaks = consumed, bounds[fields], 0, 0, 1
        quoted = doubled = stray = 0
        while True:
            opening, close, has_text = position, _NOT_QUOTED, False
            while opening < len(data) and data[opening] == _SPACE != separator:
                opening += 1
            position = opening if padded else position
            if quotes and opening < len(data) and data[opening] == _QUOTE:
                close = _closing_quote(data, opening, separator, newline, final)
            if close == _UNFINISHED:
                return count, fields, consumed, line
            if close >= 0:
                quoted, position, has_text = quoted + 1, opening + 1, close > opening + 1
                while position < close:
                    byte = data[position]
                    doubled += byte == _QUOTE
                    breaks += byte == newline
                    position += 1 + (byte == _QUOTE)
                    if not (byte == _CR and data[position] == _LF):
                        out[written] = _LF if byte == newline else byte
                        written += 1
            while (
                position < len(data) and data[position] != separator and data[position] != newline
            ):
                byte = data[position]
                position += 1
                if close < 0:
                    out[written] = byte
                    written += 1
                    stray += byte == _QUOTE
                    has_text |= byte > _SPACE
            ends_line = position == len(data) or data[position] == newline
            while ends_line and close < 0 and written > bounds[fields + width]:
                if out[written - 1] != _CR:
                    break
                written -= 1
            width += 1
            filled = width if has_text else filled
            bounds[fields + width] = written
            position += 1
            if ends_line:
                break
        if position > len(data) and not final:
            break
        consumed = min(position, len(data))
        if filled:
            for column, value in enumerate((fields, width, filled, line, consumed)):
                rows[count, column] = value
            count, fields = count + 1, fields + width
        line += breaks
        for kind, seen in enumerate((quoted, doubled, stray)):
            evidence[kind] += seen
    return count, fields, consumed, line
