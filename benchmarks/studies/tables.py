"""Prints the tables of docs/studies.md from the results of studies, and draws its figure.

python -m benchmarks.studies.tables STUDY...
python -m benchmarks.studies.tables --figure PICTURE.png WORDS HEADS WHOLE_MODEL
"""

import sys

import polars as pl

from equipoise.core.plotting import Figure
from equipoise.eval.study.compute import samples_to_match
from equipoise.eval.study.config import WHOLE_POOL
from equipoise.eval.study.differences import MEAN, final, over_seeds, with_mean_over_tasks

OUTSIDE = pl.col("dataset").str.contains("caltech101|cifar10")
GROUPS = {"all five": pl.lit(True), "outside": OUTSIDE, "own sources": ~OUTSIDE}
TASKS = ("caltech101", "cifar10", "fashion-types", "recipes", "flickr8k")
STUDENTS = ("Learnt words, on DINOv2", "Heads on the scorer's features", "A whole small model")
COLOURS = ("#0072b2", "#d55e00", "#cc79a7", "#009e73", "#e69f00")
ONE_PASS = 102_400
RUN = ["preset", "budget", "curation"]


def read_results(study: str) -> pl.DataFrame:
    """Read each run's last metrics, without offsets and without the mean over tasks."""
    results = final(pl.read_parquet(f"{study}/results.parquet"))
    return results.filter(~pl.col("offsets"), pl.col("metric") != MEAN)


def means(results: pl.DataFrame) -> pl.DataFrame:
    """Return each run's mean over these tasks, which may be just one."""
    twice = pl.concat([results, results.with_columns(pl.col("dataset") + " again")])
    return with_mean_over_tasks(twice).filter(metric=MEAN)


def against_whole_pool(runs: pl.DataFrame) -> dict[tuple, str]:
    """Give each arm's mean as a multiple of the whole pool's, with the interval over seeds."""
    same = ["preset", "budget"]
    whole = runs.filter(curation=WHOLE_POOL).select(
        *same, "seed", whole="value", unit=pl.mean("value").over(same)
    )
    gains = runs.join(whole, [*same, "seed"]).with_columns(
        value=(pl.col("value") - pl.col("whole")) / pl.col("unit")
    )
    cells = {
        (*key,): f"{1 + mean:.2f} ± {high - mean:.2f}"
        for *key, mean, high in over_seeds(gains, RUN).select(*RUN, "mean", "high").rows()
    }
    absolute = over_seeds(runs.filter(curation=WHOLE_POOL), RUN).select(*RUN, "mean").rows()
    return cells | {(*key,): f"{mean:.3f}" for *key, mean in absolute}


def print_table(study: str) -> None:
    results = read_results(study)
    groups = GROUPS | {name: pl.col("dataset").str.contains(name) for name in TASKS}
    cells = {name: against_whole_pool(means(results.filter(own))) for name, own in groups.items()}
    for name in ("all five", "outside"):
        needs = samples_to_match(means(results.filter(groups[name])))
        cells[f"compute, {name}"] = {
            (preset, budget, curation): f"{bound or ''} {samples / budget:.2f}×".strip()
            for preset, budget, curation, samples, bound in needs[*RUN, "samples", "bound"].rows()
        }
    print(f"\n{study}\n\n| {' | '.join([*RUN, 'samples', *cells])} |")
    for *key, size in results[*RUN, "size"].unique().sort(RUN).rows():
        row = [*key, size, *(column.get((*key,), "") for column in cells.values())]
        print(f"| {' | '.join(map(str, row))} |")


def draw(picture: str, studies: list[str]) -> None:
    """Draw each student's mean over the five tasks against the passes that it trained for."""
    figure = Figure((10, 3.7), layout="constrained")
    names = read_results(studies[0])["curation"].unique().sort().to_list()
    names = sorted(set(names) - {WHOLE_POOL}, key=lambda name: (name != "budget", name))
    for plot, title, study in zip(figure.subplots(1, 3), STUDENTS, studies, strict=True):
        found = over_seeds(means(read_results(study)), RUN).sort("budget")
        for name, colour in [(WHOLE_POOL, "black"), *zip(names, COLOURS, strict=True)]:
            own = found.filter(curation=name)
            style, width = "--" if name == WHOLE_POOL else "o-", 2.4 if name == "budget" else 1.2
            label = {"budget": "--scores --budget", "a tenth": "--scores alone"}.get(name, name)
            passes = own["budget"] / ONE_PASS
            plot.plot(passes, own["mean"], style, color=colour, lw=width, ms=4, label=label)
        plot.set(xscale="log", title=title, xlabel="passes over the pool")
        ticks = (found["budget"].unique() / ONE_PASS).to_list()
        plot.set_xticks(ticks, [f"{each:g}" for each in ticks])
        plot.minorticks_off()
        plot.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("mean over five tasks")
    figure.legend(
        *plot.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    figure.savefig(picture, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    if sys.argv[1] == "--figure":
        draw(sys.argv[2], sys.argv[3:])
    else:
        for each in sys.argv[1:]:
            print_table(each)
