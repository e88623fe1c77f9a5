"""How arms and metrics are named in figures and tables."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from equipoise.eval.study.compute import samples_to_match
from equipoise.eval.study.differences import AXES, MEAN, MEASURE, final, headline, over_seeds

_PHRASES = {
    "size": "{:,} pairs",
    "budget": "{:,} seen",
    "k": "k = {}",
    "batch_size": "batch {}",
    "against": "vs {}",
}
COMPUTE_HEADER = ["arm", "metric", "samples that the whole pool needs", "against the arm's"]
_METRICS = {
    "image_retrieval_recall@5": "image recall@5",
    "text_retrieval_recall@5": "text recall@5",
    "rare_image_retrieval_recall@5": "rare queries, recall@5",
    "common_image_retrieval_recall@5": "common queries, recall@5",
    "mean_per_class_recall": "zero-shot, per-class recall",
    "mean_average_precision": "zero-shot, mAP",
    "lp_mean_per_class_recall": "probe, per-class recall",
}


def varying(results: pl.DataFrame) -> list[str]:
    return [axis for axis in AXES if results[axis].n_unique() > 1]


def arm_label(values: Mapping[str, Any], separator: str = ", ") -> str:
    named = (name for name in [*AXES, "against"] if name in values)
    return separator.join(
        _short(values[name])
        if name == "text_encoder"
        else _PHRASES.get(name, "{}").format(values[name])
        for name in named
    )


def measure_label(values: Mapping[str, Any], separator: str = ": ") -> str:
    if values["metric"] == MEAN:
        return "mean over tasks"
    return _short(values["dataset"]) + separator + _METRICS[values["metric"]]


def final_table(results: pl.DataFrame) -> tuple[list[str], list[list[str]]]:
    """A header and rows of text: each arm's means, plain and then with offsets."""
    means = over_seeds(headline(final(results)), [*AXES, *MEASURE])
    shown = varying(results) or ["curation"]
    header, rows = ["arm"], []
    for _, arm in means.group_by(AXES, maintain_order=True):
        cells = [cell for _, cell in arm.group_by("dataset", "metric", maintain_order=True)]
        header[1:] = [measure_label(cell.row(0, named=True)) for cell in cells]
        texts = (" / ".join(f"{mean:.3f}" for mean in cell["mean"]) for cell in cells)
        rows.append([arm_label(arm.select(shown).row(0, named=True)), *texts])
    return header, rows


def compute_table(results: pl.DataFrame) -> list[list[str]]:
    """Put into rows of text how many samples the whole pool needs to match each arm."""
    needs = headline(samples_to_match(results)).filter(offsets=False)
    if MEAN in needs["metric"]:
        needs = needs.filter(metric=MEAN)
    shown, rows = varying(results), []
    for each in needs.to_dicts():
        bound = f"{each['bound']} " if each["bound"] else ""
        samples, times = each["samples"], each["samples"] / each["budget"]
        arm = arm_label({name: each[name] for name in shown})
        rows.append([arm, measure_label(each), f"{bound}{samples:,}", f"{bound}{times:.2f}×"])
    return rows


def _short(path: str) -> str:
    """The last two names of a path are usually the ones that tell it from others."""
    return "/".join(path.rstrip("/").split("/")[-2:]).removeprefix("data/")
