"""The figures and warnings that say what a curation did."""

import math
import re
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.errors import quote
from equipoise.pipeline.balancing.step import total_variation
from equipoise.pipeline.config import CurateConfig, default_rounds
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.splits import split_warnings
from equipoise.pipeline.job.inputs import Inputs
from equipoise.pipeline.languages.codes import ANY_LANGUAGE
from equipoise.pipeline.report.outcome import Outcome
from equipoise.pipeline.stages.weigh.balance import KeywordWeights

# CLIP itself was trained for this many epochs. A longer budget is often a mistake.
_MOST_EPOCHS = 32
_WARNINGS_KEPT = 20
_FEW_PAIRS = 0.01
_DOMINANT_SHARE = 0.2
_SMALL_EFFECTIVE_SHARE = 0.1
_NAME_OF_IMAGES = re.compile(r"(?i)(image|img|photo|picture|file|path)(s|_?name|_?id)?$")


def keyword_table(outcome: Outcome) -> pl.DataFrame:
    """Build `report/keywords.parquet`: each keyword's share in the pool, target and output."""
    lists, balanced, drawn = outcome.matches.lists, outcome.balanced, outcome.drawn
    keywords = lists.keywords
    solution, nulls = (
        balanced.solution,
        pl.Series(dtype=pl.Float64).extend_constant(None, len(keywords)),
    )
    table = pl.DataFrame(
        {
            "keyword": keywords,
            "count": balanced.census.counts.astype(np.int64),
            "observed": balanced.census.observed,
            "target": solution.target if solution else nulls,
            "balanced": solution.balanced if solution and solution.balanced is not None else nulls,
            "curated_count": drawn.curated_counts,
            "curated": drawn.curated_counts / max(drawn.curated_counts.sum(), 1),
        }
    )
    if not outcome.languages:
        return table
    codes = pl.Series(list(lists.by_language), dtype=pl.String)
    return table.with_columns(
        language=codes.gather(np.arange(len(codes)).repeat(np.diff(lists.bounds)))
    )


def summarise(
    config: CurateConfig, inputs: Inputs, outcome: Outcome, notes: Notes, has_subset: bool
) -> dict[str, Any]:
    """Build the part of `run.json` that describes the outcome."""
    balanced, drawn, raking = outcome.balanced, outcome.drawn, outcome.weighted.raking
    census, solution, cap = balanced.census, balanced.solution, drawn.expectation.cap
    selected, written = sum(drawn.repeats.values()), int(drawn.copies.sum())
    squares = sum(copies**2 * pairs for copies, pairs in drawn.repeats.items())
    curated = drawn.curated_counts / max(drawn.curated_counts.sum(), 1)
    summary: dict[str, Any] = {
        "counts": {
            "read": selected + sum(drawn.dropped.values()),
            "matched": census.pairs if solution else balanced.eligible,
            "selected": selected,
            "written": written,
            "dropped": drawn.dropped,
        },
        "resolved": {
            "caption": sorted(notes.caption_fields),
            "image": sorted(notes.image_fields),
            "no_shards": _why_no_shards(config, notes, has_subset),
            "threshold": solution and solution.threshold,
            "rounds": solution and (config.rounds or default_rounds(config.method)),
            "weight": inputs.required.weight,
            "mean_weight": outcome.weighted.mean_own_weight,
            "raking_rounds": raking and raking.rounds,
            "copies_per_weight": drawn.expectation.scale,
            "max_repeats": int(cap) if math.isfinite(cap) else None,
        },
        "outcome": {
            "keywords": len(census.counts),
            "keywords_seen": int(np.count_nonzero(census.counts)),
            "keywords_curated": int(np.count_nonzero(curated)),
            "matches": int(census.counts.sum()),
            "curated_matches": int(drawn.curated_counts.sum()),
            "pool_distance": solution and solution.steps[0].curated_distance,
            "expected_distance": solution and solution.steps[-1].curated_distance,
            "curated_distance": solution and total_variation(curated, solution.target),
            "effective_size": outcome.weighted.effective_size,
            "curated_effective_size": written**2 / squares,
            "repeats": [list(each) for each in drawn.repeats.items()],
            "damaged_files": len(notes.losses),
        },
        "subset": has_subset,
        "joins": [join.record for join in outcome.joins.tables],
    }
    if budget := outcome.budget:
        summary["resolved"]["budget"] = {
            "samples": budget.samples,
            "epochs": budget.samples / written,
            "soft_cap": budget.strength,
        }
    reading = list(dict.fromkeys([*split_warnings(notes.splits, config.where), *notes.warnings]))
    if len(reading) > _WARNINGS_KEPT:
        reading[_WARNINGS_KEPT:] = [
            f"{len(reading) - _WARNINGS_KEPT:,} more warnings are left out."
        ]
    summary["warnings"] = (
        reading + _loss_warnings(summary, notes) + _target_warnings(inputs, balanced)
    )
    summary["warnings"] += outcome_warnings(
        summary["counts"], summary["outcome"], config.method, config.max_repeats
    )
    summary["warnings"] += _budget_warnings(summary)
    return summary


def _why_no_shards(config: CurateConfig, notes: Notes, has_subset: bool) -> str | None:
    if config.no_shards:
        return "--no-shards was given"
    if notes.image_fields:
        return None
    if has_subset:
        return "the pool is metadata, so subset.npy lists the chosen pairs"
    if links := sorted(name for name in notes.fields if re.search("(?i)url$|link$", name)):
        return (
            f"the pool has no images, and the links of {quote(links[0])} are never fetched. "
            "img2dataset makes tars of them"
        )
    if likely := sorted(name for name in notes.fields if _NAME_OF_IMAGES.search(name)):
        return (
            f"found no images. If {quote(likely[0])} holds their paths, name it with --image, "
            "and their folder with --image-root"
        )
    return "the pool has no images, so report/samples lists the chosen pairs"


def _loss_warnings(summary: dict[str, Any], notes: Notes) -> list[str]:
    warnings, counts = [], summary["counts"]
    if notes.losses:
        warnings.append(
            f"--skip-bad passed over damage in {len(notes.losses):,} of the input files; "
            "report/losses.parquet says where."
        )
    if missing := counts["dropped"].get("no_image"):
        warnings.append(f"{missing:,} of {counts['read']:,} pairs have no image and were dropped.")
    return warnings


def _target_warnings(inputs: Inputs, balanced: KeywordWeights) -> list[str]:
    if inputs.target is None or balanced.solution is None:
        return []
    unmet = (inputs.target > 0) & (balanced.solution.target == 0)
    if not unmet.any():
        return []
    names = ", ".join(map(quote, inputs.lists[ANY_LANGUAGE].filter(unmet).head(5)))
    share = inputs.target[unmet].sum() / inputs.target.sum()
    return [
        f"No caption counts toward {unmet.sum():,} of the target's keywords ({names}). "
        f"Their {share:.1%} of the weight was spread over the others."
    ]


def _budget_warnings(summary: dict[str, Any]) -> list[str]:
    budget = summary["resolved"].get("budget")
    if not budget or budget["epochs"] <= _MOST_EPOCHS:
        return []
    advice = "Give the number of samples that training will really see"
    # `score` warns where its `alignment` is too doubtful to filter by.
    is_doubtful = any("`score` warned" in each for each in summary["warnings"])
    if "alignment" in (summary["resolved"].get("weight") or "") and not is_doubtful:
        advice += ', or drop the wrong captions with --where "alignment > 0"'
    return [
        f"The budget is {budget['epochs']:,.0f} epochs long. It is therefore spread over nearly "
        f"every pair, whatever its weight, and poor pairs are kept too. {advice}."
    ]


def outcome_warnings(
    counts: dict[str, Any], outcome: dict[str, Any], method: str, max_repeats: int | None = None
) -> list[str]:
    """Warn if curation came no nearer the target, or if a few pairs dominate the output."""
    warnings = []
    before, after = outcome["pool_distance"], outcome["curated_distance"]
    if method != "none" and after >= before:
        if before < 1e-9:
            advice = "No keyword is over the threshold, so there was nothing to balance."
        elif outcome["expected_distance"] < before:
            advice = "The weights do aim nearer, but " + (
                "--max-repeats holds them back. Raise it, or lower --size."
                if outcome["repeats"][-1][0] == max_repeats
                else "chance hides that in so few samples. Raise --size."
            )
        else:
            advice = "A kept caption brings all its keywords along."
            advice += "" if method == "pooled" else " --method pooled allows for that."
        warnings.append(
            f"The output is no nearer the target than the pool was (distance {after:.3f}, "
            f"against {before:.3f}). {advice}"
        )
    few = max(1, int(_FEW_PAIRS * counts["selected"]))
    share = _copies_of_top(outcome["repeats"], few) / counts["written"]
    effective = outcome["curated_effective_size"]
    is_lopsided = share >= _DOMINANT_SHARE and share > 5 * few / counts["selected"]
    if is_lopsided or effective < _SMALL_EFFECTIVE_SHARE * counts["selected"]:
        warnings.append(
            f"A few pairs dominate: the {few:,} most repeated make up {share:.0%} of the output, "
            f"whose {counts['written']:,} samples are worth about {effective:,.0f} distinct ones. "
            "Set --max-repeats" + ("." if method == "none" else ", or raise the threshold.")
        )
    return warnings


def _copies_of_top(repeats: list[list[int]], pairs: int) -> int:
    total = 0
    for copies, count in reversed(repeats):
        total += copies * min(count, pairs)
        pairs -= min(count, pairs)
    return total
