"""Passes over a whole text table, to find where it can be cut and whether it quotes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.pipeline.formats.piece import GRAIN, TASK_ROWS, TASK_TEXT_BYTES
from equipoise.pipeline.formats.tables import records
from equipoise.pipeline.formats.tables.columns import Columns
from equipoise.pipeline.formats.tables.plain import PlainText
from equipoise.pipeline.formats.tables.records import Syntax
from equipoise.pipeline.formats.tables.table import task_rows

_STEP_BYTES, _STEP_BYTES_WITH_FILES = 1 << 20, 32 << 10


@dataclass
class Survey:
    """What one syntax makes of the table. A cut is an offset, a line number and a row number."""

    syntax: Syntax
    cuts: list[tuple[int, int, int]]
    task_rows: int
    misfits: int = 0
    evidence: Array = field(default_factory=lambda: np.zeros(3, np.int64))

    @property
    def rows(self) -> int:
        return self.cuts[-1][2]

    def spans(self) -> Iterator[dict[str, Any]]:
        """The fields that place each piece in the table."""
        for (start, line, row), (end, _, next_row) in pairwise(self.cuts):
            place = {"start": start, "end": end, "first_line": line, "first_row": row}
            yield {**place, "count": next_row - row, "cost": self.cost(end - start, next_row - row)}

    def cost(self, size: int, rows: int) -> float:
        return max(size / TASK_TEXT_BYTES, rows / self.task_rows)


def survey_rows(
    plain: PlainText,
    url: str,
    syntax: Syntax,
    widths: tuple[int, int],
    *,
    start: int,
    line: int,
    columns: Columns | None = None,
) -> Survey:
    most = task_rows(columns, TASK_ROWS) if columns else TASK_ROWS
    survey, rows, end = Survey(syntax, [(start, line, 0)], most), 0, start
    step = min(_STEP_BYTES, _STEP_BYTES_WITH_FILES) if most < TASK_ROWS else _STEP_BYTES
    for batch in records.stream(plain.chunks(start, step), syntax, line, url):
        survey.misfits += int(batch.misfits(*widths).sum())
        survey.evidence += batch.evidence
        rows, end, line = rows + len(batch), end + batch.consumed, batch.next_line
        if survey.cost(end - survey.cuts[-1][0], rows - survey.rows) >= GRAIN:
            survey.cuts.append((end, line, rows))
    if rows > survey.rows:
        survey.cuts.append((end, line, rows))
    return survey


def settle_quoting(
    plain: PlainText,
    url: str,
    syntax: Syntax,
    widths: tuple[int, int],
    *,
    start: int,
    line: int,
    quotes: str,
) -> Survey:
    """Many TSV files and plain lists never quote, and there a leading `"` is just text."""

    def survey(quoting: bool) -> Survey:
        under = replace(syntax, quotes=quoting)
        return survey_rows(plain, url, under, widths, start=start, line=line)

    if quotes != "auto":
        return survey(quotes == "csv")
    quoted = survey(True)
    if syntax.separator not in ("\t", "") or not quoted.evidence[records.QUOTED]:
        return quoted
    literal = survey(False)
    if quoted.misfits != literal.misfits:
        return min(quoted, literal, key=lambda each: each.misfits)
    # A writer that quotes doubles every `"`; one that does not leaves them lying about.
    escapes, strays = quoted.evidence[records.DOUBLED] > 0, quoted.evidence[records.STRAY] > 0
    if escapes != strays:
        return quoted if escapes else literal
    if quoted.rows == literal.rows or not (syntax.separator or strays):
        return quoted
    raise InputError(
        f'{url}: it has {quoted.rows:,} rows if " quotes a field, and {literal.rows:,} if it is '
        "plain text. Say which with --quotes csv or --quotes none."
    )
