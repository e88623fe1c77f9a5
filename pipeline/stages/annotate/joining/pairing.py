"""Tries the columns and spellings by which a table's ids may meet the pool's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from equipoise.core.errors import InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.stages.annotate.joining.lookup import Fit, look_up
from equipoise.pipeline.stages.annotate.joining.sides import Side, Sides
from equipoise.pipeline.stages.annotate.joining.spelling import IdShapes, bridges


@dataclass(frozen=True)
class Pairing:
    """The columns by which a table was joined, and how well that went."""

    sides: Sides
    fit: Fit
    # Whether some ids met as they are spelt, and others only when it was bridged.
    is_mixed: bool = False

    @property
    def is_empty(self) -> bool:
        """Whether no row found a pair."""
        return self.fit.unused == self.sides.table.rows.total

    @property
    def spellings(self) -> str:
        """Show an id of each side."""
        ours, theirs = (quote(each.first_id(), 200) for each in (self.sides.pool, self.sides.table))
        return f"The pool's look like {ours}, and the table's like {theirs}."


def pair_up(engine: Engine, work: WorkFolder, name: str, choices: Sequence[Sides]) -> Pairing:
    """Store each pair's row, by the first choice of columns under which any ids meet."""
    tried = []
    for sides in choices:
        tried.append(_with_best_spelling(engine, work, name, sides))
        if not tried[-1].is_empty:
            return tried[-1]
    return tried[0]


def _with_best_spelling(engine: Engine, work: WorkFolder, name: str, sides: Sides) -> Pairing:
    exact = best = Pairing(sides, look_up(engine, work, sides))
    if not (exact.fit.missing and exact.fit.unused) or sides.pool.column == "caption":
        return exact
    for ours, theirs in bridges(_shapes(engine, sides.pool), _shapes(engine, sides.table)):
        pool, table = replace(sides.pool, spelling=ours), replace(sides.table, spelling=theirs)
        spelt = replace(sides, pool=pool, table=table)
        fit = look_up(engine, work, spelt, to_beat=best.fit)
        if fit.ambiguous and best.is_empty:
            first, second, other = (quote(each, 200) for each in fit.ambiguous)
            raise InputError(
                f"{name}: its ids are spelt differently from the pool's, and {other} could mean "
                f"{first} or {second}. Spell them alike, or name a column that both have with "
                "--join-on."
            )
        if fit.unused < best.fit.unused and not fit.ambiguous:
            best = Pairing(spelt, fit, is_mixed=not exact.is_empty)
        if not best.is_empty and not (best.fit.missing and best.fit.unused):
            break
    return best


def _shapes(engine: Engine, side: Side) -> IdShapes:
    return IdShapes.merged(engine.map("keys", _shapes_of, side.rows.partitions, side))


def _shapes_of(number: int, side: Side) -> IdShapes:
    return IdShapes.of(side.read_ids(number))
