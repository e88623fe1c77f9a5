"""What commands print."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

# Control characters, which could drive the terminal, and marks that reorder what it shows.
_UNSAFE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


@dataclass(frozen=True)
class Summary:
    """A command's outcome: `text` for people, `data` for --json, and the exit status."""

    text: str
    data: Any
    status: int = 0


def printable(text: str) -> str:
    """`text` with everything but line breaks made inert."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def table(rows: Sequence[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Aligned columns, with numbers on the right. A cell never spans lines."""
    cells = [[_cell(value) for value in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    numeric = [
        any(isinstance(row[column], int | float) for row in rows) for column in range(len(widths))
    ]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in cells
    )


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return printable(str(value)).replace("\n", "\\n")
