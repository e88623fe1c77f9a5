"""A study's figures: the mean by size or budget, learning curves, and paired differences."""

import io
from collections.abc import Sequence
from typing import Any

import polars as pl

from equipoise.core.plotting import Figure, Line2D, rc_context, ticker
from equipoise.eval.study.config import WHOLE_POOL
from equipoise.eval.study.differences import AXES, MEAN, MEASURE, final, headline, over_seeds
from equipoise.eval.study.labels import arm_label, measure_label, varying

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = (
    "#444444",
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#8c6d31",
    "#882255",
    "#999933",
    "#6a3dc8",
    "#aaaaaa",
)
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,
}
_PANEL = ["dataset", "task", "metric"]
_MAX_PANEL_ROWS, _MAX_ARMS = 24, 200


@rc_context(_STYLE)
def means_figure(results: pl.DataFrame, axis: str) -> bytes | None:
    """Draw each curation's mean over tasks, without offsets, by `size` or by `budget`."""
    means = over_seeds(final(results).filter(metric=MEAN, offsets=False), AXES)
    if WHOLE_POOL not in means["curation"]:
        return None
    others = [name for name in _free_axes(results) if name not in ("curation", axis)]
    settings = _distinct(_compared(means), others)[:_MAX_PANEL_ROWS]
    names = means["curation"].unique(maintain_order=True)
    figure = Figure((7.5, 3.8 * len(settings)), layout="constrained")
    for (plot,), setting in zip(
        figure.subplots(len(settings), squeeze=False), settings, strict=True
    ):
        whole = {name: value for name, value in setting.items() if name != "size"}
        for number, name in enumerate(names):
            own = means.filter(**(whole if name == WHOLE_POOL else setting), curation=name)
            own, label = own.sort(axis), name
            if name != WHOLE_POOL:
                plot.plot(own[axis], own["mean"], "o-", color=_colour(number), ms=4, label=label)
            elif axis == "size":
                label = f"{name}, {own['size'][0]:,} pairs"
                plot.axhline(own["mean"][0], color="black", linestyle="--", label=label)
            else:
                plot.plot(own[axis], own["mean"], "--", color="black", label=label)
        ticks = _compared(means)[axis].unique().to_list()
        plot.set(xscale="log", ylabel="mean over tasks", title=arm_label(setting))
        plot.set_xlabel("pairs kept" if axis == "size" else "samples seen in training")
        plot.set_xticks(ticks, [f"{each:,}" for each in ticks])
        plot.minorticks_off()
    figure.legend(*plot.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return _png(figure)


@rc_context(_STYLE)
def learning_curves(results: pl.DataFrame) -> bytes:
    """A line for each curation, or else each loss; a row of panels for each other setting."""
    curves = over_seeds(headline(results), [*AXES, *MEASURE, "pairs_seen"])
    axis = "curation" if "curation" in varying(results) else "k"
    others = [name for name in _free_axes(results) if name != axis]
    lines, panels = _distinct(curves, [axis]), _distinct(curves, _PANEL)
    budgets = _compared(curves)["budget"].implode()
    settings = _distinct(curves.filter(pl.col("budget").is_in(budgets)), others)[:_MAX_PANEL_ROWS]
    figure = Figure((max(7, 2.7 * len(panels)), 2.1 * len(settings) + 1), layout="constrained")
    grid = figure.subplots(len(settings), len(panels), sharex="row", squeeze=False)
    for row, setting in zip(grid, settings, strict=True):
        row[0].set_ylabel(arm_label(setting, "\n"))
        for plot, panel in zip(row, panels, strict=True):
            for number, line in enumerate(lines):
                own = curves.filter(**setting, **panel, **line)
                for (offsets,), curve in own.group_by("offsets", maintain_order=True):
                    style = ".--" if offsets else ".-"
                    plot.plot(
                        curve["pairs_seen"], curve["mean"], style, color=_colour(number), lw=1.2
                    )
            plot.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    for top, bottom, panel in zip(grid[0], grid[-1], panels, strict=True):
        top.set_title(measure_label(panel, "\n"))
        bottom.set_xlabel("pairs seen")
    key = {arm_label(line): Line2D([], [], color=_colour(n)) for n, line in enumerate(lines)}
    key["dashed: with offsets"] = Line2D([], [], color="#999999", linestyle="--")
    figure.legend(key.values(), key, loc="outside upper center", ncols=5, frameon=False)
    return _png(figure)


@rc_context(_STYLE)
def differences_figure(differences: pl.DataFrame, results: pl.DataFrame) -> bytes:
    shown = headline(differences)
    arms = _distinct(shown, ["against", *varying(results)])[:_MAX_ARMS]
    panels = _distinct(shown, _PANEL)
    figure = Figure((2.2 * len(panels) + 3.5, 0.3 * len(arms) + 1.5), layout="constrained")
    (row,) = figure.subplots(1, len(panels), sharey=True, squeeze=False)
    for plot, panel in zip(row, panels, strict=True):
        plot.axvline(0, color="#999999", linewidth=0.8)
        for place, arm in enumerate(arms):
            if place % 2:
                plot.axhspan(place - 0.5, place + 0.5, color="#f3f3f3", zorder=0)
            for each in shown.filter(**arm, **panel).iter_rows(named=True):
                height, colour = place + 0.36 * each["offsets"] - 0.18, _colour(1 + each["offsets"])
                plot.plot(each["difference"], height, "o", color=colour, markersize=3.5)
                if each["low"] is not None:
                    plot.hlines(height, each["low"], each["high"], color=colour, linewidth=1.2)
        plot.set_title(measure_label(panel, "\n"))
        plot.xaxis.set_major_locator(ticker.MaxNLocator(4))
    row[0].set_yticks(range(len(arms)), [arm_label(arm) for arm in arms])
    row[0].set_ylim(len(arms) - 0.5, -0.5)
    key = [Line2D([], [], color=_colour(number), marker="o") for number in (1, 2)]
    figure.legend(
        key, ["plain", "with offsets"], loc="outside upper center", ncols=2, frameon=False
    )
    figure.supxlabel("difference at the end of training, with its 95% interval", fontsize=9)
    return _png(figure)


def _free_axes(results: pl.DataFrame) -> list[str]:
    """List the axes that vary, leaving out a size that follows from the curation and the budget."""
    follows = results.n_unique(["curation", "budget", "size"]) == results.n_unique(
        ["curation", "budget"]
    )
    return [name for name in varying(results) if not (name == "size" and follows)]


def _compared(table: pl.DataFrame) -> pl.DataFrame:
    """Leave out the whole pool, which has further budgets and a size of its own."""
    others = table.filter(pl.col("curation") != WHOLE_POOL)
    return others if len(others) else table


def _distinct(table: pl.DataFrame, columns: Sequence[str]) -> list[dict[str, Any]]:
    return table.select(columns).unique(maintain_order=True).to_dicts() if columns else [{}]


def _colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
