"""A study's results as compute: how many samples the whole pool needs to reach each arm's score."""

import numpy as np
import polars as pl

from equipoise.eval.study.config import WHOLE_POOL
from equipoise.eval.study.differences import AXES, MEASURE, final, over_seeds

_SAME_STUDENT = [name for name in AXES if name not in ("curation", "size", "budget")]


def samples_to_match(results: pl.DataFrame) -> pl.DataFrame:
    """Find the budget at which the whole pool first reaches each other arm's mean score.

    It is interpolated between the whole pool's runs, on a logarithmic scale. Where the score lies
    outside them, `samples` is the nearest of their budgets, and `bound` says which way it lies.
    """
    means = over_seeds(final(results), [*AXES, *MEASURE]).select(*AXES, *MEASURE, "mean")
    rows = []
    for _, own in means.group_by(*_SAME_STUDENT, *MEASURE, maintain_order=True):
        whole = own.filter(curation=WHOLE_POOL).sort("budget")
        others = own.filter(pl.col("curation") != WHOLE_POOL) if len(whole) > 1 else own.clear()
        curve = whole["budget"].to_list(), whole["mean"].to_list()
        rows += [arm | _first_reached(arm["mean"], *curve) for arm in others.to_dicts()]
    return pl.DataFrame(rows, {**means.schema, "samples": pl.Int64, "bound": pl.String})


def _first_reached(score: float, budgets: list[int], scores: list[float]) -> dict[str, object]:
    if scores[0] >= score:
        return {"samples": budgets[0], "bound": "at most"}
    if max(scores) < score:
        return {"samples": budgets[-1], "bound": "over"}
    at = next(number for number, each in enumerate(scores) if each >= score)
    around = slice(at - 1, at + 1)
    samples = np.exp(np.interp(score, scores[around], np.log(budgets[around])))
    return {"samples": round(samples), "bound": None}
