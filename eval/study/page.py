"""The self-contained page of a study."""

import base64
from importlib.resources import files

import jinja2
import polars as pl

from equipoise.core.files import storage
from equipoise.eval.study.config import Study
from equipoise.eval.study.differences import headline
from equipoise.eval.study.figures import differences_figure, learning_curves, means_figure
from equipoise.eval.study.labels import (
    COMPUTE_HEADER,
    arm_label,
    compute_table,
    final_table,
    measure_label,
    varying,
)


def write_page(folder: str, study: Study, results: pl.DataFrame, differences: pl.DataFrame) -> None:
    figures = {"curves": learning_curves(results)}
    if study.grid.sizes and (by_size := means_figure(results, "size")):
        figures["sizes"] = by_size
    if len(study.grid.pairs_seen) > 1 and (by_budget := means_figure(results, "budget")):
        figures["budgets"] = by_budget
    if len(differences):
        figures["differences"] = differences_figure(differences, results)
    for name, picture in figures.items():
        storage.write_bytes(f"{folder}/{name}.png", picture)
    header, rows = final_table(results)
    shown = ["against", *varying(results)]
    template = (files("equipoise.eval.study") / "page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        study=study,
        figures={name: base64.b64encode(picture).decode() for name, picture in figures.items()},
        header=header,
        rows=rows,
        compute_header=COMPUTE_HEADER,
        compute=compute_table(results),
        verdict=verdict(differences),
        differences=[
            each | {"arm": arm_label({n: each[n] for n in shown}), "measure": measure_label(each)}
            for each in headline(differences).iter_rows(named=True)
        ],
    )
    storage.write_bytes(f"{folder}/report.html", page.encode())


def verdict(differences: pl.DataFrame) -> str:
    shown = headline(differences)
    if shown.is_empty():
        return "The study has no curation to compare with random, and no second loss."
    if shown["low"].has_nulls():
        return "One seed gives no confidence intervals. Add seeds before drawing a conclusion."
    better, worse = (shown["low"] > 0).sum(), (shown["high"] < 0).sum()
    return (
        f"Of {len(shown)} paired differences, {better} are gains and {worse} are losses whose 95% "
        f"interval excludes zero. Chance alone would give about {len(shown) / 40:.1f} of each."
    )
