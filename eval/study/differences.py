"""Means over seeds, and differences paired by seed, with Student's 95% intervals."""

from dataclasses import fields

import numpy as np
import polars as pl
from scipy import stats

from equipoise.eval.study.config import RANDOM
from equipoise.eval.study.runs import Arm

AXES = [each.name for each in fields(Arm)]
MEASURE = ["dataset", "task", "offsets", "metric"]
_HEADLINE = r"^((rare_|common_)?image|text)_retrieval_recall@5$|mean_per_class_recall$|precision$"


def final(results: pl.DataFrame) -> pl.DataFrame:
    return results.filter(pl.col("pairs_seen") == pl.col("pairs_seen").max())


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
    """Each arm less the arm that differs from it only in being random, or only in its loss."""
    last, tables = final(results), []
    losses = last["k"].unique(maintain_order=True).to_list()
    for axis, baseline in (("curation", RANDOM), ("k", 1 if 1 in losses else losses[0])):
        same = [*(name for name in AXES if name != axis), *MEASURE, "seed"]
        reference = last.filter(pl.col(axis) == baseline).select(*same, reference="value")
        paired = (
            last.filter(pl.col(axis) != baseline)
            .join(reference, on=same, maintain_order="left")
            .with_columns(value=pl.col("value") - pl.col("reference"))
        )
        against = pl.lit(RANDOM if axis == "curation" else f"k = {baseline}").alias("against")
        tables.append(over_seeds(paired, [*AXES, *MEASURE]).select(against, pl.all()))
    return pl.concat(tables).rename({"mean": "difference"})
