"""Means over seeds, and differences paired by seed, with Student's 95% intervals."""

from dataclasses import fields

import numpy as np
import polars as pl
from scipy import stats

from equipoise.eval.study.config import RANDOM, WHOLE_POOL
from equipoise.eval.study.runs import Arm

AXES = [each.name for each in fields(Arm)]
MEASURE = ["dataset", "task", "offsets", "metric"]
MEAN = "mean_over_tasks"
_HEADLINE = rf"^((rare_|common_)?image|text)_retrieval_recall@5$|class_recall$|precision$|^{MEAN}$"
_TASK_SCORE = r"^(image|text)_retrieval_recall@5$|acc1$|precision$"


def with_mean_over_tasks(results: pl.DataFrame) -> pl.DataFrame:
    """A task counts by its top-1 accuracy, its mAP, or the mean of its recall@5 both ways."""
    if results.n_unique(["dataset", "task"]) < 2:
        return results
    scores = results.filter(pl.col("metric").str.contains(_TASK_SCORE))
    # A probe has no offsets, and so counts the same with them and without.
    probes = scores.filter(task="linear_probe").with_columns(offsets=True)
    run = [name for name in results.columns if name not in ("dataset", "task", "metric", "value")]
    means = pl.concat([scores, probes])
    for keys in ([*run, "dataset", "task"], run):
        means = means.group_by(keys, maintain_order=True).agg(pl.col("value").mean())
    means = means.with_columns(dataset=pl.lit("all"), task=pl.lit("all"), metric=pl.lit(MEAN))
    return pl.concat([results, means.select(results.columns)])


def final(results: pl.DataFrame) -> pl.DataFrame:
    """Keep the results of each run's last step."""
    return results.filter(pl.col("pairs_seen") == pl.col("budget"))


def headline(table: pl.DataFrame) -> pl.DataFrame:
    """The metrics that the page and the summary show."""
    return table.filter(pl.col("metric").str.contains(_HEADLINE))


def over_seeds(table: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """The `mean` of `value` for each group, between `low` and `high` if it has several seeds."""
    value = pl.col("value")
    groups = table.group_by(keys, maintain_order=True).agg(
        mean=value.mean(), seeds=pl.len(), error=value.std() / pl.len().sqrt()
    )
    quantiles = stats.t.ppf(0.975, np.maximum(groups["seeds"].to_numpy(), 2) - 1)
    half = pl.col("error") * pl.Series(quantiles)
    return groups.with_columns(low=pl.col("mean") - half, high=pl.col("mean") + half).drop("error")


def paired_differences(results: pl.DataFrame) -> pl.DataFrame:
    """Each arm less the one that differs only in being random, the whole pool, or in its loss."""
    last, tables = final(results), []
    losses = last["k"].unique(maintain_order=True).to_list()
    for axis, baseline in (
        ("curation", RANDOM),
        ("curation", WHOLE_POOL),
        ("k", 1 if 1 in losses else losses[0]),
    ):
        # The whole pool has one size, unless a user's own arm has taken its name.
        is_whole = baseline == WHOLE_POOL and last.filter(curation=baseline)["size"].n_unique() == 1
        same = [
            *(name for name in AXES if name not in (axis, is_whole and "size")),
            *MEASURE,
            "seed",
        ]
        reference = last.filter(pl.col(axis) == baseline).select(*same, reference="value")
        paired = (
            last.filter(pl.col(axis) != baseline)
            .join(reference, on=same, maintain_order="left")
            .with_columns(value=pl.col("value") - pl.col("reference"))
        )
        against = pl.lit(baseline if axis == "curation" else f"k = {baseline}").alias("against")
        tables.append(over_seeds(paired, [*AXES, *MEASURE]).select(against, pl.all()))
    return pl.concat(tables).rename({"mean": "difference"})
