"""The simulation's figure: measured errors as points, and the theory's as lines."""

import math

import polars as pl

from equipoise.core.plotting import Figure
from equipoise.eval.simulation.config import SimulateConfig

# Told apart without colour, too.
_STYLES = {
    "plain": ("Plain mean", "#666666", "s"),
    "ipwi": ("IPWI", "#d55e00", "^"),
    "balanced": ("Balanced", "#0072b2", "o"),
}
_PANELS_PER_ROW = 4
# Anything smaller is rounding error around 0, which has no place on a logarithmic axis.
_ZERO = 1e-24


def draw(results: pl.DataFrame, config: SimulateConfig) -> Figure:
    panels = results.partition_by("misspecification")
    columns = min(len(panels), _PANELS_PER_ROW)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(2.7 * columns, 7), 3.1 * rows + 1), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes, panel in zip(grid.flat, panels, strict=False):
        for name, (label, colour, marker) in _STYLES.items():
            own = panel.filter(estimator=name)
            theory, measured = (own.filter(pl.col(each) > _ZERO) for each in ("predicted", "mse"))
            axes.plot(theory["dependence"], theory["predicted"], color=colour, linewidth=1.2)
            axes.errorbar(
                measured["dependence"],
                measured["mse"],
                measured["mse_error"],
                fmt=marker,
                color=colour,
                markersize=4,
                linewidth=0.8,
                label=label,
            )
        if exact := panel.filter(pl.col("mse") <= _ZERO, estimator="balanced")[
            "dependence"
        ].to_list():
            note = f"Balanced is exact at s = {exact[0]:g}"
            axes.text(
                0.04, 0.03, note, transform=axes.transAxes, color=_STYLES["balanced"][1], size=9
            )
        level = panel["misspecification"][0]
        axes.set_title(f"Marginals {level * 100:g}% noise" if level else "True marginals", size=11)
        axes.set(yscale="log", xlabel="Dependence s", xlim=(-0.05, 1.05))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    for axes in grid[:, 0]:
        axes.set_ylabel("Mean squared error")
    figure.suptitle(
        f"n = {config.samples:,}, k = {config.k}, {config.categories} categories. "
        f"Points: {config.seeds:,} seeds, ± one standard error. Lines: first-order theory.",
        size=10,
    )
    entries = grid[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=len(_STYLES), frameon=False)
    return figure
