"""How each language fared under `--language`."""

from typing import Any

from equipoise.pipeline.report.outcome import Outcome

_NAMED = 8
_FEW_MATCHED = 0.5


def language_rows(outcome: Outcome, written: dict[str, int]) -> list[dict[str, Any]]:
    """Describe each language for `run.json`, largest first. Distances are within the language."""
    matches, solution = outcome.matches, outcome.balanced.solution
    lists, groups = matches.lists.by_language, matches.groups
    rows = {
        code: {
            "language": code,
            "pairs": pairs,
            "matched": matches.matched[code],
            "written": written.get(code, 0),
            "keywords": len(lists.get(code, ())),
            **dict.fromkeys(("threshold", "pool_distance", "curated_distance")),
        }
        for code, pairs in (dict.fromkeys(lists, 0) | matches.pairs).items()
    }
    if solution and groups:
        before, after = (
            groups.distances(each, solution.target)
            for each in (outcome.balanced.census.counts, outcome.drawn.curated_counts)
        )
        for code, threshold, *both in zip(lists, solution.thresholds, before, after, strict=True):
            if matches.matched[code]:
                rows[code].update(threshold=threshold, pool_distance=both[0])
                rows[code].update(curated_distance=both[1])
    return sorted(rows.values(), key=lambda row: (-row["pairs"], row["language"]))


def language_warnings(rows: list[dict[str, Any]], outcome: Outcome) -> list[str]:
    """Warn of languages that have no list, or whose captions mostly match nothing."""

    def named(chosen: list[dict[str, Any]]) -> str:
        shown = (f"{row['language']} ({row['pairs']:,} pairs)" for row in chosen[:_NAMED])
        return ", ".join(shown) + ", …" * (len(chosen) > _NAMED)

    if not outcome.balanced.solution:
        return []
    lists, warnings = outcome.matches.lists.by_language, []
    if unlisted := [row for row in rows if row["language"] not in lists]:
        warnings.append(f"There is no keyword list for {named(unlisted)}; see `no_list`.")
    listed = (row for row in rows if row["language"] in lists)
    if unmatched := [row for row in listed if row["matched"] < _FEW_MATCHED * row["pairs"]]:
        warnings.append(f"Most captions match no keyword in {named(unmatched)}.")
    return warnings
