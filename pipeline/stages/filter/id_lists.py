"""`--keep` and `--drop`: filters by lists of uids or keys, which are joined as side tables are."""

import re
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, offsets_of
from equipoise.core.errors import InputError
from equipoise.core.options import flag
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.discovery.pool import Pool
from equipoise.pipeline.formats.lists.ids import IdArray, read_id_lines
from equipoise.pipeline.formats.piece import TASK_ROWS
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.reasons import Reason, count_reasons
from equipoise.pipeline.stages.annotate.joining.lookup import TIMES
from equipoise.pipeline.stages.annotate.joining.pairing import pair_up
from equipoise.pipeline.stages.annotate.joining.side_tables import pool_has_uids, read_side_table
from equipoise.pipeline.stages.annotate.joining.sides import Side, Sides
from equipoise.pipeline.stages.pairs import REASONS, Pairs
from equipoise.pipeline.stages.step import Context, Step

_UID = re.compile(r"[0-9a-fA-F]{32}")


@dataclass(frozen=True)
class KeptIds:
    """The lists of `--keep`, each with a row for each pair of each partition."""

    lists: tuple[WorkFolder, ...]

    def times(self, number: int) -> Array:
        """Read how often each pair of a partition is listed, in the list that has it most."""
        return _times(self.lists, number)


class _FilterByIds(Step):
    """Drops the pairs that are in some list, or those that are in none."""

    phase = "join"
    options = ("join_on", "encoding")
    # The option, whether it keeps what it lists, and the reason that the reports give.
    option: ClassVar[str]
    keeps: ClassVar[bool]
    meaning: ClassVar[str]

    def applies(self, job: Job) -> bool:
        return bool(getattr(job.config, self.option))

    def run(self, context: Context, work: WorkFolder) -> None:
        known = context.pairs.known_reasons.adding(self.name, self.meaning)
        pairs, lists = replace(context.pairs, known_reasons=known), []
        named = getattr(context.config, self.option), context.job.inputs.id_lists[self.option]
        for number, (name, files) in enumerate(zip(*named, strict=True)):
            if self._look_up(context, own := work.inner(str(number)), name, files):
                lists.append(own)
        reason = known.labels.index(self.name)
        counts = work.commit_range(
            context.engine,
            self.name,
            _filter,
            len(pairs.partitions),
            work,
            pairs,
            tuple(lists),
            self.keeps,
            reason,
            writes=work.parts(REASONS),
        )
        pairs.require_some(counts)
        context.put(pairs.after(work))
        if self.keeps:
            context.put(KeptIds(tuple(lists)))

    def _look_up(self, context: Context, work: WorkFolder, name: str, files: Pool) -> bool:
        """Store which pairs a list names, and return whether it has any ids."""
        listed, label = _read_list(context, work.inner("list"), name, files), flag(self.option)
        if not listed.rows.total:
            if self.keeps:
                raise InputError(f"{label} {name}: it lists no ids, so nothing would be kept.")
            return False

        def find() -> Record:
            schema, pairs = pa.schema([]), context.pairs
            choices = [
                Sides(Side(pairs, each), listed, schema) for each in _columns(context, listed)
            ]
            pairing = pair_up(context.engine, work, name, choices)
            shown = pairing.spellings.replace("table's", "list's") if pairing.is_empty else ""
            return {"unused": pairing.fit.unused, "repeated": pairing.fit.repeated, "shown": shown}

        found = work.commit("join", find, [work.part(each) for each in context.pairs.partitions])
        warnings, start = context.notes.warnings, f"{label} {name}:"
        if found["shown"] and self.keeps:
            raise InputError(f"{start} none of its ids is in the pool. {found['shown']}")
        if found["shown"]:
            warnings.append(f"{start} none of its ids is in the pool. {found['shown']}")
        elif self.keeps and (count := found["unused"]):
            warnings.append(
                f"{start} {count:,} of its {listed.rows.total:,} ids are not in the pool."
            )
        is_subset = name.lower().endswith(".npy")
        if self.keeps and is_subset and found["repeated"] and not context.config.reshards:
            warnings.append(
                f"{start} it repeats some ids, and served only as a filter. To write each as often "
                "as it is listed, pass --method none, and no weight, target, budget or size."
            )
        return True


class KeepListed(_FilterByIds):
    """Drops each pair that no list of `--keep` names."""

    name, option, keeps, inputs = "not_in_keep", "keep", True, ("keep",)
    meaning = "its uid or key is in no list of --keep"


class DropListed(_FilterByIds):
    """Drops each pair that a list of `--drop` names."""

    name, option, keeps, inputs = "in_drop", "drop", False, ("drop",)
    meaning = "its uid or key is in a list of --drop"


def _read_list(context: Context, work: WorkFolder, name: str, files: Pool) -> Side:
    """Store a list of any format as the scan stores a table."""
    file = files.files[0] if len(files.files) == 1 and not files.folders else None
    if file and file.url.lower().endswith(".npy"):
        array = IdArray.open(file)
        spans = _spans(array.count)
        writes = work.parts("arrow")
        work.commit_each(context.engine, "ids", _store_array, spans, work, array, writes=writes)
    elif (
        file
        and (ids := read_id_lines(file, context.config.encoding, context.notes.warnings))
        is not None
    ):
        spans = _spans(len(ids))
        for number, span in enumerate(spans):
            _store(work, number, ids[span.start : span.stop])
    else:
        table = read_side_table(context, work, name, files, fields=None)
        uses_uids = table.has_uids and pool_has_uids(context)
        return Side(table.rows, table.named_column or ("uid" if uses_uids else "key"))
    return Side(Pairs(work, offsets_of(np.array(list(map(len, spans)), np.int64))), "key")


def _columns(context: Context, listed: Side) -> list[str]:
    """List the pool's columns that a list may be of, the likeliest first."""
    columns = ["key", "uid"] if pool_has_uids(context) else ["key"]
    if listed.column == "uid" or _UID.fullmatch(listed.first_id()):
        columns.reverse()
    if not (named := context.config.join_columns):
        return columns
    if listed.column == named[1] != "key":
        return [named[0]]
    return list(dict.fromkeys([*columns, named[0]]))


def _spans(count: int) -> list[range]:
    return [range(start, min(start + TASK_ROWS, count)) for start in range(0, count, TASK_ROWS)]


def _store_array(number: int, span: range, work: WorkFolder, array: IdArray) -> None:
    _store(work, number, array.read(span))


def _store(work: WorkFolder, number: int, ids: pl.Series) -> None:
    keys = ids.to_arrow().cast(pa.large_string())
    work.write(number, pa.table({"key": keys, "reason": np.zeros(len(ids), np.uint8)}))


def _times(lists: tuple[WorkFolder, ...], number: int) -> Array:
    return np.asarray(np.max([each.read(number)[TIMES].fill_null(0) for each in lists], axis=0))


def _filter(
    number: int,
    work: WorkFolder,
    pairs: Pairs,
    lists: tuple[WorkFolder, ...],
    keeps: bool,
    reason: int,
) -> list[int]:
    reasons = pairs.reasons(number)
    is_listed = _times(lists, number) > 0 if lists else False
    reasons[(reasons == Reason.NONE) & (is_listed != keeps)] = reason
    pairs.write_reasons(work, number, reasons)
    return count_reasons(reasons)
