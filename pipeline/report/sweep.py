"""What other thresholds and methods would give, from a run's stored matches."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

from equipoise.core.files import arrow, storage
from equipoise.core.plotting import Figure, rc_context, ticker
from equipoise.pipeline.balancing.block import Block
from equipoise.pipeline.balancing.methods import Census, Joint, solve
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.balancing.target import Aim
from equipoise.pipeline.balancing.weights import Weights
from equipoise.pipeline.config import default_rounds
from equipoise.pipeline.report.charts import POOL, STYLE, plain_log_ticks
from equipoise.pipeline.report.config import SweepConfig
from equipoise.pipeline.report.stored import stored_joint, stored_languages
from equipoise.pipeline.run import Run, open_run

_COLOURS = {"balance": "#2166ac", "single": "#762a83", "pooled": "#1b7837", "metaclip": "#b2182b"}
_PANELS = {
    "selected": "distinct pairs selected",
    "effective_size": "effective size",
    "distance": "distance from target",
}


@dataclass(frozen=True)
class Sweep:
    """Under `--language`, `table.languages` has each one's pairs, threshold and distance."""

    table: pl.DataFrame
    table_url: str
    plot_url: str


def sweep(config: SweepConfig) -> Sweep:
    run = open_run(config.run)
    with stored_joint(run, config) as (joint, census):
        thresholds = sorted(set(config.threshold)) or _usual_thresholds(census)
        table = pl.DataFrame(
            _try(run, joint, census, method, threshold, config.rounds or default_rounds(method))
            for method, threshold in product(dict.fromkeys(config.method), thresholds)
        )
    folder = storage.absolute(config.out or f"{run.path}/sweep")
    done = Sweep(table, f"{folder}/sweep.parquet", f"{folder}/sweep.png")
    arrow.write_parquet(done.table_url, table)
    with rc_context(STYLE), storage.atomic_writer(done.plot_url) as file:
        _plot(table).savefig(file, format="png", dpi=110)
    return done


def _usual_thresholds(census: Census) -> list[int]:
    steps = (first * 10**power for power in range(15) for first in (1, 3))
    return [step for step in steps if step == 1 or step < census.counts.max()]


def _try(
    run: Run, joint: Joint, census: Census, method: str, threshold: int, rounds: int
) -> dict[str, object]:
    languages, groups = stored_languages(run)
    solution = solve(method, joint, census, Aim(threshold=threshold, groups=groups), rounds)
    counts = groups.split(census.counts)[groups.largest] if groups else census.counts
    (selected,) = joint.sum("sweep", _selected, solution.weights, solution.natural_size)
    row: dict[str, object] = {
        "method": method,
        "threshold": threshold,
        "tail_share": float((counts / counts.sum())[counts <= threshold].sum()),
        "size": round(solution.natural_size),
        "selected": round(selected),
        "effective_size": solution.steps[-1].effective_size,
        "distance": solution.steps[-1].curated_distance,
        "pool_distance": solution.steps[0].curated_distance,
    }
    if groups:
        (matches,) = joint.sum("sweep", _matches, solution.weights)
        own = languages.select("language", "pairs").with_columns(
            threshold=pl.Series(solution.thresholds),
            distance=pl.Series(groups.distances(matches, solution.target)),
        )
        row["languages"] = own.drop_nulls().sort(-pl.col("pairs"), "language").to_dicts()
    return row


def _matches(block: Block, weights: Weights) -> tuple[Vector]:
    return (block.transposed_times(weights.of(block)),)


def _selected(block: Block, weights: Weights, size: float) -> tuple[float]:
    return (float(np.minimum(1, size * weights.of(block)).sum()),)


def _plot(table: pl.DataFrame) -> Figure:
    figure = Figure((12, 3.8), layout="constrained")
    for axes, (column, label) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        for (method,), rows in table.group_by("method", maintain_order=True):
            name = "single (its own target)" if method == "single" else method
            axes.plot(rows["threshold"], rows[column], "o-", color=_COLOURS[method], label=name)
        axes.set(xscale="log", xlabel="threshold", ylabel=label)
        plain_log_ticks(axes.xaxis)
        if column != "distance":
            axes.yaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        elif len(
            rows := table.filter(pl.col("method") != "single").unique("threshold").sort("threshold")
        ):
            # `single` is left out because it aims at a target of its own.
            axes.plot(rows["threshold"], rows["pool_distance"], "--", color=POOL, label="uncurated")
        axes.set_ylim(bottom=0)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure
