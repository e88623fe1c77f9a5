"""Writes the reports that describe the whole run."""

from dataclasses import asdict, fields
from typing import Any

import polars as pl

from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow, storage
from equipoise.core.files.text import storable
from equipoise.pipeline import layout
from equipoise.pipeline.balancing.methods import Solution, Step
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.report import examples
from equipoise.pipeline.report.copies import groups_of_copies
from equipoise.pipeline.report.languages import language_rows, language_warnings
from equipoise.pipeline.report.marginals import marginals_table, shortfall_warnings
from equipoise.pipeline.report.page import Contents, render_page
from equipoise.pipeline.report.scores import extreme_pairs, score_distributions
from equipoise.pipeline.report.summary import keyword_table, summarise
from equipoise.pipeline.stages.inputs import Inputs
from equipoise.pipeline.stages.outcome import Outcome


def publish_report(
    engine: Engine,
    config: CurateConfig,
    inputs: Inputs,
    outcome: Outcome,
    written: dict[str, int],
    notes: Notes,
) -> dict[str, Any]:
    """Returns the summary for `run.json`. `written` has the copies of each language."""
    run = outcome.drawn.stage.out
    keywords = keyword_table(outcome)
    rounds, losses = _rounds_table(outcome.balanced.solution), _losses_table(notes)
    marginals = marginals_table(outcome)
    for name, table in (
        (layout.KEYWORDS, keywords),
        (layout.ROUNDS, rounds),
        (layout.MARGINALS, marginals),
        (layout.LOSSES, losses),
    ):
        arrow.write_parquet(f"{run}/{name}", table)

    summary = summarise(config, inputs, outcome, notes)
    summary["warnings"] += shortfall_warnings(outcome, marginals)
    if outcome.languages:
        summary["languages"] = language_rows(outcome, written)
        summary["resolved"]["largest_language"] = outcome.matches.largest or None
        summary["warnings"] += language_warnings(summary["languages"], outcome)
    contents = Contents(
        keywords=keywords,
        rounds=rounds,
        marginals=marginals,
        losses=losses,
        changed=examples.most_changed(engine, keywords, outcome.columns.scan, outcome.blocks),
        pictures=examples.pictures(engine, outcome, config.seed),
        copies=groups_of_copies(engine, outcome),
        scores=score_distributions(engine, outcome),
        extremes=extreme_pairs(engine, outcome) if inputs.uses.weight else {},
    )
    page = render_page(config, summary, contents)
    storage.write_bytes(f"{run}/{layout.PAGE}", page.encode(errors="backslashreplace"))
    return summary


def _rounds_table(solution: Solution | None) -> pl.DataFrame:
    steps = [asdict(step) for step in solution.steps] if solution else []
    rounds = pl.DataFrame(steps, schema={each.name: each.type for each in fields(Step)})  # type: ignore[misc]
    return rounds.with_row_index("step").cast({"step": pl.Int64})


def _losses_table(notes: Notes) -> pl.DataFrame:
    lost = [
        [storable(source), storable(problem)]
        for source, problems in notes.losses.items()
        for problem in problems
    ]
    return pl.DataFrame(lost, schema={"source": pl.String, "problem": pl.String}, orient="row")
