from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from equipoise.cli.output import Summary, table
from equipoise.core.optional_imports import skip_arrows_import_of_pandas
from equipoise.pipeline import layout
from equipoise.pipeline.config import CurateConfig

if TYPE_CHECKING:
    from equipoise.pipeline.run import Run

_FIELDS_SHOWN = 5
_LANGUAGES_SHOWN = 20
_JOIN_FLAWS = {
    "missing": "pairs have no row",
    "repeated": "rows repeat a key",
    "unused": "rows match no pair",
}


def run(config: CurateConfig) -> Summary:
    """Filter, balance and resample image-caption pairs into training shards and a report."""
    skip_arrows_import_of_pandas()
    from equipoise.pipeline.curation import curate

    return describe(curate(config))


def _choices(resolved: dict[str, Any]) -> list[str]:
    """Runs of earlier versions recorded only the caption."""

    def shown(names: list[str]) -> str:
        labels = [
            f"column {name}" if name.split(" ")[0].isdecimal() else f"`{name}`" for name in names
        ]
        return ", ".join(labels[:_FIELDS_SHOWN]) + ", …" * (len(labels) > _FIELDS_SHOWN)

    kinds = filter(resolved.get, ("caption", "image"))
    parts = [f"the {kind}s from {shown(resolved[kind])}" for kind in kinds]
    reason = resolved.get("no_shards")
    return [f"Took {', and '.join(parts)}.", *([f"No shards: {reason}."] if reason else [])]


def describe(run: "Run") -> Summary:
    """Summarise a finished run."""
    from equipoise.pipeline.reasons import MEANINGS
    from equipoise.pipeline.report.sentences import about_the_budget

    manifest, counts = run.manifest, run.counts
    outcome, has_method = manifest["outcome"], run.options["method"] != "none"
    shards = f"in {run.path}/shards ({len(run.shards):,} tar{'s' * (len(run.shards) > 1)})"
    rows: list[list[object]] = [
        ["read", counts["read"], "pairs" + f", {counts['matched']:,} of them matched" * has_method]
    ]
    meanings = MEANINGS | manifest.get("added_reasons", {})
    rows += [
        [f"  - {reason}", count, f"({meanings[reason]})"]
        for reason, count in counts["dropped"].items()
    ]
    effective_size = round(outcome["curated_effective_size"])
    rows += [
        ["selected", counts["selected"], "distinct pairs"],
        [
            "written",
            counts["written"],
            f"samples{f' {shards}' if run.shards else ' were chosen, and no shards were written'}",
        ],
        [
            "effective size",
            effective_size,
            "(the samples are as varied as this many unrepeated pairs)",
        ],
    ]
    if outcome["keywords"]:
        kept = f"in the pool, {outcome['keywords_curated']:,} in the output"
        rows.append(["keywords", outcome["keywords_seen"], kept])
    lines = [
        table(rows),
        "",
        *_languages(run),
        *_choices(manifest["resolved"]),
        *_built_lists(run),
        *_weighting(run),
        *about_the_budget(manifest),
        *(f"Warning: {warning}" for warning in manifest["warnings"]),
        "",
        *([f"Subset: {run.path}/{layout.SUBSET}"] if manifest["subset"] else []),
        f"Report: {run.path}/{layout.PAGE}",
    ]
    return Summary("\n".join(lines), {"path": run.path, **manifest})


def _languages(run: "Run") -> Iterator[str]:
    if len(languages := run.languages()):
        header = [*languages.columns[:-2], "distance in pool", "in output"]
        yield table(languages.head(_LANGUAGES_SHOWN).rows(), header)
        others = len(languages) - _LANGUAGES_SHOWN
        yield f"The report has {others:,} more languages.\n" if others > 0 else ""


def _built_lists(run: "Run") -> Iterator[str]:
    if languages := run.manifest["outputs"].get("lists"):
        url = f"{run.path}/{layout.list_file(languages[0])}"
        url = url.rpartition("/")[0] if languages[0] else url
        built = f"Built {run.manifest['outcome']['keywords']:,} keywords from the pool"
        yield f"{built}, and matched them whatever their letter case: {url}"


def _weighting(run: "Run") -> Iterator[str]:
    """Say what was joined, what shaped the weights, and how near each target the output came."""
    from equipoise.pipeline.report.sentences import sources_of_weight

    outcome, resolved = run.manifest["outcome"], run.manifest["resolved"]
    for join in run.manifest.get("joins", ()):
        flaws = [f"{join[name]:,} {what}" for name, what in _JOIN_FLAWS.items() if join[name]]
        fit = ", ".join(flaws) or "every pair has a row"
        yield f"Joined {join['table']} by {join['by']}: {fit}."
        if verified := join.get("verified"):
            yield f"  Checked {verified:,} captions: the joined rows have the same as the pool."
        if spellings := join.get("spellings"):
            yield f"  Ids were matched across spellings. {spellings}"
    if run.options["method"] != "none":
        aim = f"threshold {resolved['threshold']:,}" if resolved["threshold"] else "your target"
        aim += f" for {code}" if (code := resolved.get("largest_language")) else ""
        before, after = outcome["pool_distance"], outcome["curated_distance"]
        yield _distances(f"({run.options['method']}, {aim})", before, after)
    if "budget" in resolved:
        sources = [[f"  {name}", effect] for name, effect in sources_of_weight(run.manifest)]
        yield f"Sources of weight:\n{table(sources)}"
    elif resolved.get("weight"):
        yield f"Weighted by {resolved['weight']}."
    for own in run.marginals().partition_by("column"):
        before, after = (
            float((own[each] - own["target"]).abs().sum() / 2) for each in ("observed", "curated")
        )
        yield _distances(f"of {own['column'][0]}", before, after)


def _distances(target: str, before: float, after: float) -> str:
    both = f"{before:.3f} in the pool, {after:.3f} in the output"
    return f"Distance from the target {target}: {both}."
