from typing import TYPE_CHECKING, Any

from equipoise.cli.output import Summary, table
from equipoise.pipeline import layout
from equipoise.pipeline.config import CurateConfig

if TYPE_CHECKING:
    from equipoise.pipeline.run import Run

_FIELDS_SHOWN = 5


def run(config: CurateConfig) -> Summary:
    """Match, balance and resample a pool into shards and reports."""
    from equipoise.pipeline.curation import curate

    return describe(curate(config))


def _choices(resolved: dict[str, Any]) -> list[str]:
    """Runs of earlier versions recorded only the caption."""

    def shown(names: list[str]) -> str:
        labels = [f"column {name}" if name.split(" ")[0].isdecimal() else name for name in names]
        return ", ".join(labels[:_FIELDS_SHOWN]) + ", …" * (len(labels) > _FIELDS_SHOWN)

    kinds = filter(resolved.get, ("caption", "image"))
    parts = [f"{kind}s from {shown(resolved[kind])}" for kind in kinds]
    reason = resolved.get("no_shards")
    return [f"Took {'; '.join(parts)}.", *([f"No shards: {reason}."] if reason else [])]


def describe(run: "Run") -> Summary:
    manifest, counts = run.manifest, run.counts
    outcome, threshold = manifest["outcome"], manifest["resolved"]["threshold"]
    shards = f"in {run.path}/shards ({len(run.shards):,} tar{'s' * (len(run.shards) > 1)})"
    rows: list[list[object]] = [
        ["read", counts["read"], f"pairs, {counts['matched']:,} of them matched"]
    ]
    rows += [[f"  - {reason}", count, ""] for reason, count in counts["dropped"].items()]
    rows += [
        ["selected", counts["selected"], "pairs"],
        ["written", counts["written"], f"samples {shards if run.shards else 'counted; no shards'}"],
        ["effective size", round(outcome["curated_effective_size"]), ""],
        [
            "keywords",
            outcome["keywords_seen"],
            f"in the pool, {outcome['keywords_curated']:,} in the output",
        ],
    ]
    before, after = outcome["pool_distance"], outcome["curated_distance"]
    aim = f"threshold {threshold:,}" if threshold else "your target"
    lines = [
        table(rows),
        *_choices(manifest["resolved"]),
        f"Distance from the target ({run.options['method']}, {aim}): "
        f"{before:.3f} in the pool, {after:.3f} in the output.",
        *(f"Warning: {warning}" for warning in manifest["warnings"]),
        f"Report: {run.path}/{layout.PAGE}",
    ]
    return Summary("\n".join(lines), {"path": run.path, **manifest})
