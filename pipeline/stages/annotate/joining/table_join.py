"""Joins one table to the pool, and refuses it if its rows belong to other pairs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import layout
from equipoise.pipeline.pools.opening import OpenPool
from equipoise.pipeline.recipe import AIMED_RECIPE
from equipoise.pipeline.stages.annotate.joining.pairing import Pairing, pair_up
from equipoise.pipeline.stages.annotate.joining.side_tables import SideTable, pool_has_uids
from equipoise.pipeline.stages.annotate.joining.sides import Side, Sides
from equipoise.pipeline.stages.step import Context


@dataclass(frozen=True)
class Join:
    """One side table, stored in `work` with a row for each pair of each partition."""

    table: str
    work: WorkFolder
    # The columns that the job requires and the table has, and all columns that the table has.
    columns: frozenset[str]
    offered: frozenset[str]
    # For `run.json`: the column joined `by`, and the counts of `Fit`.
    record: dict[str, Any]


class TableJoin:
    """Chooses the columns to join by, and judges the result by the captions on both sides."""

    def __init__(self, context: Context, table: SideTable) -> None:
        self._context, self._table = context, table
        self._is_scores = table.name == context.job.required.scores_table

    def run(self, work: WorkFolder) -> Join:
        """Store each pair's row, and add any warnings to the job's notes."""
        table, pairs = self._table, self._context.pairs
        if not table.rows.total:
            raise InputError(f"{table.name}: it has no rows to join.")
        files = [work.part(each) for each in pairs.partitions]
        record = work.commit("join", lambda: self._find_rows(work), files)
        self._context.notes.warnings += [f"{table.name}: {each}." for each in record.pop("notes")]
        return Join(table.name, work, table.found, table.offered, record)

    def _find_rows(self, work: WorkFolder) -> Record:
        context, table = self._context, self._table
        choices = [
            Sides(
                Side(context.pairs, ours),
                Side(table.rows, theirs),
                table.schema,
                table.has_captions,
            )
            for ours, theirs in self._columns()
        ]
        pairing = pair_up(context.engine, work, table.name, choices)
        by, fit = pairing.sides.pool.column, pairing.fit
        if pairing.is_empty:
            shown = "" if by == "caption" else f" {pairing.spellings}"
            raise InputError(
                f"{table.name}: none of its rows has the {by} of a pair.{shown} If another column "
                "names the samples on both sides, give it to --join-on."
            )
        counts = ("in_order", "missing", "repeated", "unused", "namesakes", "further_captions")
        return {
            "table": table.name,
            "by": by,
            **{name: getattr(fit, name) for name in counts},
            "verified": fit.verified.compared - fit.verified.differing,
            **({"spellings": pairing.spellings} if pairing.sides.pool.spelling else {}),
            "notes": [*self._judge_captions(pairing, by), *self._warnings(pairing, by)],
        }

    def _columns(self) -> list[tuple[str, str]]:
        """List the pool's and the table's columns to join by, in the order to try them."""
        context, table, named = self._context, self._table, self._context.config.join_columns
        if named and table.named_column:
            return [(named[0], table.named_column)]
        if not pool_has_uids(context):
            return [("key", "key")]
        return [("uid", "uid")] if table.has_uids else [("key", "key"), ("uid", "key")]

    @cached_property
    def _scores_job(self) -> Record | None:
        folder = storage.absolute(self._table.name)
        return None if storage.exists(folder) else layout.SCORES.read_job(folder)

    @cached_property
    def _has_same_files(self) -> bool:
        """Whether the table is the output of `score` on the very files of this pool."""
        config, job = self._context.config, self._scores_job
        return bool(
            job and job["pool"] == OpenPool(config.pool, config, self._context.job.out).digest
        )

    @property
    def _has_same_caption_field(self) -> bool:
        return (self._scores_job or {}).get("caption") == self._context.config.caption

    def _judge_captions(self, pairing: Pairing, by: str) -> Iterator[str]:
        """Refuse rows that have other captions, or else yield what the user should know."""
        compared, differing, example = pairing.fit.verified
        if self._scores_job and not compared and not self._has_same_files:
            yield (
                "these scores hold nothing to verify their pairs by, and were not made from these "
                f"very files. If the pool has changed since, a {by} may name another pair. "
                "Scoring it again would rule that out"
            )
        if not example:
            return
        key, caption = example
        found = (
            f"{differing:,} of the {compared:,} rows joined by {by} have another caption than "
            f"their pair, such as that of the sample {quote(key)}, {quote(caption)}"
        )
        if not self._has_same_caption_field and self._has_same_files:
            yield f"{found}. They were scored with another --caption, so `alignment` is not theirs"
        elif self._is_scores:
            raise InputError(
                f"{self._table.name}: {found}. The scores are from another pool, from an earlier "
                "state of this one, or from another --caption. Score this pool again, or join by "
                "what names the same pair on both sides, as in --join-on url or --join-on caption."
            )
        # A uid is made from the sample itself, and a table may well hold new captions for it.
        elif self._table.named_column or by == "uid":
            yield f"{found}. They were joined all the same"
        else:
            raise InputError(
                f"{self._table.name}: {found}. Its keys seem to name other samples. Join by "
                "another column, as in --join-on url. If the keys are right and only the captions "
                f"differ, pass --join-on {by}."
            )

    def _warnings(self, pairing: Pairing, by: str) -> Iterator[str]:
        fit, required = pairing.fit, self._context.job.required
        if not self._table.found:
            yield "no option required any of its columns. To keep only its pairs, give it to --keep"
        if pairing.is_mixed:
            yield "some of its ids met the pool's as they are, and others only in another spelling"
        if fit.missing:
            yield f"{fit.missing:,} pairs are missing from it, and have nulls for its columns"
        # Scores repeat whatever keys their pool does, and captions show that they were in order.
        if fit.repeated and not (self._is_scores and fit.in_order and fit.verified.compared):
            yield (
                f"{fit.repeated:,} of its rows repeat a {by}. Where the pool has as many pairs "
                f"with that {by}, they were matched in order; elsewhere the first row was used"
            )
        if count := fit.namesakes:
            yield f"{count:,} samples share their {by}, and so their row, with an earlier one"
        if self._is_scores and (count := fit.further_captions):
            yield f"{count:,} captions got another's scores. Give `score` the same --caption"
        is_ignored = "like" in self._table.offered and "like" not in required.fields
        if self._is_scores and is_ignored and not self._context.config.weight:
            yield f"its column `like` was not used. To aim by it, pass --weight '{AIMED_RECIPE}'"
