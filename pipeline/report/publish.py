"""Writes the reports that describe the whole run."""

from dataclasses import asdict
from typing import Any

import polars as pl

from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow, storage
from equipoise.core.files.text import storable
from equipoise.pipeline import layout
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.report import examples
from equipoise.pipeline.report.page import render_page
from equipoise.pipeline.report.summary import keyword_table, summarise
from equipoise.pipeline.stages.balance import Balanced
from equipoise.pipeline.stages.inputs import Inputs
from equipoise.pipeline.stages.joint import Blocks
from equipoise.pipeline.stages.plan import Plan
from equipoise.pipeline.stages.sample import Drawn
from equipoise.pipeline.stages.scan import Scan


def publish_report(
    engine: Engine,
    config: CurateConfig,
    inputs: Inputs,
    plan: Plan,
    scan: Scan,
    blocks: Blocks,
    balanced: Balanced,
    drawn: Drawn,
    notes: Notes,
) -> dict[str, Any]:
    """Returns the summary for `run.json`."""
    run = drawn.stage.out
    summary = summarise(config, inputs, balanced, drawn, notes)
    keywords = keyword_table(inputs.keywords, balanced, drawn)
    rounds = pl.DataFrame(
        [asdict(step) for step in balanced.solution.steps],
        schema_overrides={"effective_size": pl.Float64},
    )
    rounds = rounds.with_row_index("step").cast({"step": pl.Int64})
    lost = [
        [storable(source), storable(problem)]
        for source, problems in notes.losses.items()
        for problem in problems
    ]
    losses = pl.DataFrame(lost, schema={"source": pl.String, "problem": pl.String}, orient="row")
    for name, table in (
        (layout.KEYWORDS, keywords),
        (layout.ROUNDS, rounds),
        (layout.LOSSES, losses),
    ):
        arrow.write_parquet(f"{run}/{name}", table)

    changed = examples.most_changed(engine, keywords, scan, blocks)
    pictures = examples.pictures(engine, plan, scan, drawn, config.seed)
    page = render_page(config, summary, keywords, rounds, losses, changed, pictures)
    storage.write_bytes(f"{run}/{layout.PAGE}", page.encode(errors="backslashreplace"))
    return summary
