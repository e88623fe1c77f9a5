"""Writes the reports that describe the whole run."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import polars as pl

from equipoise.core.files import arrow, storage
from equipoise.core.files.text import storable
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import layout
from equipoise.pipeline.balancing.methods import BalancingStep, Solution
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.report import examples
from equipoise.pipeline.report.copies import groups_of_copies
from equipoise.pipeline.report.gallery import pick_pictures
from equipoise.pipeline.report.languages import language_rows, language_warnings
from equipoise.pipeline.report.marginals import marginals_table, shortfall_warnings
from equipoise.pipeline.report.outcome import Outcome
from equipoise.pipeline.report.page import PageContents, render_page
from equipoise.pipeline.report.scores import extreme_pairs, label_shares, score_distributions
from equipoise.pipeline.report.summary import keyword_table, summarise
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.write.samples_table import SamplesTable
from equipoise.pipeline.stages.write.subset import Subset


@dataclass(frozen=True)
class RunSummary:
    """The part of `run.json` that describes the finished run."""

    record: dict[str, Any]


class PublishReport(Step):
    """Writes the tables about keywords, rounds, marginals and losses, and `report.html`."""

    name, phase = "report", "report"

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, config, outcome = context.engine, context.config, Outcome.of(context)
        keywords, marginals = keyword_table(outcome), marginals_table(outcome)
        rounds, losses = _rounds_table(outcome.balanced.solution), _losses_table(context.notes)
        for name, table in (
            (layout.KEYWORDS, keywords),
            (layout.ROUNDS, rounds),
            (layout.MARGINALS, marginals),
            (layout.LOSSES, losses),
        ):
            arrow.write_parquet(f"{work.out}/{name}", table)

        has_subset = context.get(Subset) is not None
        summary = summarise(config, context.job.inputs, outcome, context.notes, has_subset)
        summary["warnings"] += shortfall_warnings(outcome, marginals)
        if outcome.languages:
            summary["languages"] = language_rows(outcome, context[SamplesTable].written)
            summary["resolved"]["largest_language"] = outcome.matches.largest or None
            summary["warnings"] += language_warnings(summary["languages"], outcome)
        contents = PageContents(
            keywords=keywords,
            rounds=rounds,
            marginals=marginals,
            losses=losses,
            meanings=outcome.pairs.known_reasons.meanings,
            changed=examples.most_changed(engine, keywords, outcome.pairs, outcome.matches.blocks),
            pictures=pick_pictures(engine, outcome, config.seed),
            copies=groups_of_copies(engine, outcome),
            scores=score_distributions(engine, outcome),
            labels=label_shares(engine, outcome),
            scores_manifest=context.job.inputs.scores_manifest,
            extremes=extreme_pairs(engine, outcome) if context.job.required.weight else {},
        )
        page = render_page(config, summary, contents)
        storage.write_bytes(f"{work.out}/{layout.PAGE}", page.encode(errors="backslashreplace"))

        summary["partitions"] = outcome.pairs.sizes.tolist()
        if added := outcome.pairs.known_reasons.added:
            summary["added_reasons"] = dict(added)
        context.put(RunSummary(summary))


def _rounds_table(solution: Solution | None) -> pl.DataFrame:
    steps = [asdict(step) for step in solution.steps] if solution else []
    rounds = pl.DataFrame(steps, schema={each.name: each.type for each in fields(BalancingStep)})  # type: ignore[misc]
    return rounds.with_row_index("step").cast({"step": pl.Int64})


def _losses_table(notes: Notes) -> pl.DataFrame:
    lost = [
        [storable(source), storable(problem)]
        for source, problems in notes.losses.items()
        for problem in problems
    ]
    return pl.DataFrame(lost, schema={"source": pl.String, "problem": pl.String}, orient="row")
