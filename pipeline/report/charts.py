"""The report's charts, drawn with matplotlib. No user text goes into one."""

import io
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.compiled import Array
from equipoise.core.plotting import Axes, Figure, rc_context, ticker
from equipoise.pipeline.reasons import title_of
from equipoise.pipeline.report.scores import Distribution

POOL, TARGET, OUTPUT, MUTED = "#e08214", "#2166ac", "#1b7837", "#8c8c8c"
STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "equipoise",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
_RANK_BINS = 160
_COPY_BARS = 30


def report_charts(
    summary: dict[str, Any],
    keywords: pl.DataFrame,
    rounds: pl.DataFrame,
    scores: list[Distribution],
) -> dict[str, str]:
    """SVG by name."""
    with rc_context(STYLE):
        charts = {"pairs": _pairs(summary["counts"])}
        if summary["outcome"]["keywords_seen"]:
            charts["distributions"] = _distributions(keywords)
        charts["repeats"] = _repeats(summary["outcome"]["repeats"])
        if len(rounds):
            charts["convergence"] = _convergence(rounds)
        charts |= {f"score {number}": _score(each) for number, each in enumerate(scores)}
        return {name: _svg(axes) for name, axes in charts.items()}


def _axes(width: float, height: float, left: float = 0.8) -> Axes:
    """Margins are fixed, in inches: a layout engine would draw every chart twice."""
    box = (left / width, 0.55 / height, 1 - (left + 0.25) / width, 1 - 0.7 / height)
    return Figure((width, height)).add_axes(box)


def _svg(axes: Axes) -> str:
    text = io.StringIO()
    unstamped = dict.fromkeys(["Date", "Creator", "Format", "Type"])
    axes.figure.savefig(text, format="svg", metadata=unstamped)  # type: ignore[union-attr]
    return text.getvalue()[text.getvalue().index("<svg") :]


def plain_log_ticks(axis: Any, label: Any = None) -> None:
    """Powers of ten in plain text, which is also far quicker to draw than typeset exponents."""
    axis.set_major_locator(ticker.LogLocator(numticks=9))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(label or ticker.EngFormatter(sep=""))


def _pairs(counts: dict[str, Any]) -> Axes:
    """A waterfall from the pairs read to the samples written."""
    bars, left = [("read", 0, counts["read"], POOL)], counts["read"]
    for reason, count in counts["dropped"].items():
        left -= count
        bars.append((f"− {title_of(reason)}", left, count, MUTED))
    bars.append(("selected", 0, left, OUTPUT))
    if counts["written"] > left:
        bars.append(("+ repeats", left, counts["written"] - left, MUTED))
    bars.append(("written", 0, counts["written"], OUTPUT))
    labels, starts, widths, colours = zip(*bars, strict=True)
    axes = _axes(10.4, 0.8 + 0.3 * len(bars), left=1.9)
    drawn = axes.barh(labels, widths, left=starts, color=colours)
    axes.bar_label(drawn, [f"{width:,}" for width in widths], padding=4)
    axes.invert_yaxis()
    axes.set(xlim=(0, 1.12 * max(counts["read"], counts["written"])), xlabel="pairs")
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    return axes


def _distributions(keywords: pl.DataFrame) -> Axes:
    seen = keywords.select("count", "observed", "target", "curated").filter(pl.col("count") > 0)
    seen = seen.sort("count", descending=True, maintain_order=True)
    edges = np.unique(np.geomspace(1, len(seen) + 1, _RANK_BINS).round().astype(np.int64)) - 1
    edges = np.union1d(edges, np.arange(min(len(seen), 40) + 1))
    axes = _axes(10.4, 4.2, left=1.1)
    for column, label, colour, dashes in (
        ("observed", "pool", POOL, "-"),
        ("curated", "curated output", OUTPUT, "-"),
        ("target", "target", TARGET, "--"),
    ):
        if seen[column].has_nulls():
            continue
        means = np.add.reduceat(seen[column].to_numpy(), edges[:-1]) / np.diff(edges)
        ranks = (edges[:-1] + 1 + edges[1:]) / 2
        marker = "o" if len(seen) <= 40 else ""
        axes.plot(
            ranks,
            np.where(means > 0, means, np.nan),
            dashes,
            marker=marker,
            color=colour,
            label=label,
        )
    axes.set(xscale="log", yscale="log", xlabel="keywords, from most to least common in the pool")
    axes.set(ylabel="share of all matches", ylim=_whole_decades(axes.get_ylim()))
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis, ticker.FuncFormatter(lambda share, _: _percent(share)))
    axes.legend(loc="upper right")
    return axes


def _percent(share: float) -> str:
    return np.format_float_positional(100 * share, 3, fractional=False, trim="-") + "%"


def _whole_decades(limits: tuple[float, float]) -> tuple[float, float]:
    return 10 ** np.floor(np.log10(limits[0])), 10 ** np.ceil(np.log10(limits[1]))


def _repeats(repeats: list[list[int]]) -> Axes:
    copies, pairs = np.array(repeats).T
    axes = _axes(5.1, 3.2)
    if copies.max() <= _COPY_BARS:
        axes.bar(copies, pairs, color=OUTPUT)
        axes.set_xlim(0.3, max(copies.max(), 3) + 0.7)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    else:
        edges: Array = np.unique(np.geomspace(1, copies.max() + 1, _COPY_BARS).round())
        axes.stairs(np.histogram(copies, edges, weights=pairs)[0], edges, fill=True, color=OUTPUT)
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis)
    axes.set(yscale="log", ylim=(0.5, 2 * pairs.sum()), xlabel="copies of a pair", ylabel="pairs")
    plain_log_ticks(axes.yaxis)
    return axes


def _score(score: Distribution) -> Axes:
    axes = _axes(5.1, 2.8, left=0.6)
    for counts, label, colour in ((score.pool, "pool", POOL), (score.output, "output", OUTPUT)):
        shares = counts / (counts.sum() or 1)
        axes.stairs(shares, score.edges, fill=True, alpha=0.55, color=colour, label=label)
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.legend(loc="best")
    return axes


def _convergence(rounds: pl.DataFrame) -> Axes:
    axes = _axes(5.1, 3.2)
    whole = rounds.filter(pl.col("fitted") != "pairs")
    axes.plot(
        whole["round"], whole["curated_distance"], "o-", color=OUTPUT, label="output's keywords"
    )
    # An X step is the first half of a round.
    at = (rounds["round"] - (rounds["fitted"] == "pairs") / 2).to_numpy()
    if len(whole) < len(rounds):
        axes.plot(at, rounds["keyword_distance"], ".--", color=TARGET, label="joint's keywords")
    axes.plot(at, rounds["pair_distance"], ".:", color=MUTED, label="pair weights (target: even)")
    highest = max(
        np.max(rounds[name].to_numpy()) for name in rounds.columns if name.endswith("distance")
    )
    axes.set(xlabel="round", ylabel="distance from target", ylim=(0, 1.5 * highest or 1))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.legend(loc="upper right", fontsize=9)
    return axes
