"""Why a keyword or a sample fared as it did, from the run's reports."""

import math
import re
from typing import Any

import polars as pl

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.balancing.matrix_free import Leading
from equipoise.pipeline.reasons import MEANINGS
from equipoise.pipeline.run import Run

_PAIRS_SHOWN = 20
_EXAMPLES = 3
_OUTPUT_KEY = re.compile(r"(\d{12})_\d+_[\w-]*")
_DISCONNECTED = 0.999


def explain_keyword(run: Run, keyword: str) -> dict[str, Any]:
    """Its row of the keyword table, its rank, the reason in words, and some of its pairs.

    Under `--language` that is where it is commonest, and `languages` has its row in each list.
    """
    table = run.keywords()
    found = (
        table.filter(pl.col("keyword") == keyword)
        .sort("count", descending=True, maintain_order=True)
        .to_dicts()
    )
    if not found:
        alike = table["keyword"].filter(
            table["keyword"].str.to_lowercase() == keyword.lower().strip()
        )
        hint = f" Did you mean {quote(alike[0])}?" if len(alike) else ""
        raise InputError(f"{quote(keyword)} is not in the run's keyword list.{hint}")
    for each in found:
        each["threshold"] = _threshold(run, each)
    row = found[0]

    def examples(kept: bool) -> list[dict[str, Any]]:
        if not row["count"] or (kept and not row["curated_count"]):
            return []
        pairs = run.samples().filter(
            _in_language_of(row),
            pl.col("keywords").list.contains(keyword),
            (pl.col("copies") > 0) == kept,
        )
        return (
            pairs.select("key", "caption", "copies", "dropped")
            .head(_EXAMPLES)
            .collect(engine="streaming")
            .to_dicts()
        )

    rank = 1 + len(table.filter(_in_language_of(row), pl.col("count") > row["count"]))
    return {
        **row,
        "rank": rank,
        "why": _keyword_story(run, row),
        "kept": examples(True),
        "not_kept": examples(False),
        **({"languages": found} if "language" in row else {}),
    }


def _in_language_of(row: dict[str, Any]) -> pl.Expr:
    return pl.col("language") == row["language"] if "language" in row else pl.lit(True)


def _threshold(run: Run, row: dict[str, Any]) -> Any:
    if "language" in row:
        return run.languages().filter(_in_language_of(row))["threshold"].item()
    return run.manifest["resolved"]["threshold"]


def _keyword_story(run: Run, row: dict[str, Any]) -> str:
    if not row["count"]:
        return (
            f"No caption that passed the filters matches it under --match {run.options['match']}."
        )
    threshold = row["threshold"]
    if row["target"] is None:
        aim = "Under --method none it has no target."
    elif threshold is None:
        aim = "Your target table sets its share."
    elif run.options["method"] == "single":
        aim = "Under `single` it counts only where it is a caption's rarest keyword."
    elif row["count"] > threshold:
        aim = f"Its count is over the threshold of {threshold:,}, so the target caps it."
    else:
        aim = f"Its count is within the threshold of {threshold:,}, so the target keeps all of it."
    outcome = (
        f"Its share in the output is {row['curated'] / row['observed']:.2f} times that in the pool."
    )
    if row["target"] is not None and row["target"] < min(row["curated"] / 2, row["observed"]):
        outcome += (
            " It stays above its target because captions kept for rarer keywords have it too."
        )
    return f"{aim} {outcome}"


def explain_sample(run: Run, key: str) -> list[dict[str, Any]]:
    """Each pair that has this key: several, if the sample has several captions or a namesake."""
    pairs = run.samples().with_row_index("row")
    found = pairs.filter(pl.col("key") == key).head(_PAIRS_SHOWN).collect(engine="streaming")
    if found.is_empty() and (output_key := _OUTPUT_KEY.fullmatch(key)):
        found = pairs.slice(int(output_key[1]), 1).collect()
    if found.is_empty():
        in_a_folder = pl.col("key").str.ends_with(f"/{key}")
        found = pairs.filter(in_a_folder).head(_PAIRS_SHOWN).collect(engine="streaming")
    if found.is_empty():
        first = run.samples().select("key").head(1).collect().item()
        raise InputError(f"No sample has the key {quote(key)}. Keys here look like {quote(first)}.")
    used = run.keywords().filter(pl.col("keyword").is_in(found["keywords"].explode().implode()))
    resolved, explained = run.manifest["resolved"], []
    for pair in found.to_dicts():
        counts = dict(used.filter(_in_language_of(pair)).select("keyword", "count").rows())
        pair["keywords"] = {
            name: counts[name] for name in sorted(pair["keywords"], key=counts.__getitem__)
        }
        expected = resolved["copies_per_weight"] * pair["weight"]
        expected = pair["copies"] if run.options["sampler"] == "top" else expected
        pair["expected_copies"] = min(expected, resolved["max_repeats"] or math.inf)
        pair["factors"] = _factors(run, pair)
        explained.append({**pair, "why": _pair_story(run, pair)})
    return explained


def _factors(run: Run, pair: dict[str, Any]) -> list[dict[str, Any]]:
    """What the pair's weight is a product of, as a multiple of the mean weight."""
    if not pair["weight"]:
        return []
    pairs, method = run.counts["matched"], run.options["method"]
    keywords = pairs * pair.get("keyword_weight", pair["weight"])
    found = [] if method == "none" else [("keywords", f"--method {method}", keywords)]
    rest = pairs * pair["weight"] / keywords
    if own := pair.get("own_weight"):
        mean = run.manifest["resolved"]["mean_weight"]
        found.append(
            ("--weight", f"the formula gives {own:.3g}, and its mean is {mean:.3g}", own / mean)
        )
        rest /= own / mean
    # The soft cap and the raking depend on each other, so they make one factor.
    causes = {"--budget": "the soft cap on repeats"} if run.options.get("budget") else {}
    if values := pair.get("values"):
        shown = (f"{name} is {'null' if v is None else quote(v)}" for name, v in values.items())
        causes["--balance-on"] = ", ".join(shown)
    if causes:
        found.append((" and ".join(causes), "; ".join(causes.values()), rest))
    return [dict(zip(("name", "cause", "factor"), each, strict=True)) for each in found]


def _pair_story(run: Run, pair: dict[str, Any]) -> str:
    if not pair["weight"]:
        original = pair.get("duplicate_of") or pair.get("excluded_by")
        which = f" That is {quote(original)}." if original else ""
        meanings = MEANINGS | run.manifest.get("added_reasons", {})
        return f"Dropped as {pair['dropped']}: {meanings[pair['dropped']]}.{which}"
    relative = pair["weight"] * run.counts["matched"]
    cause = "its keywords give it" if "keyword_weight" not in pair else "it has"
    drew = {0: "Dropped as not_sampled", 1: "Kept once"}.get(
        pair["copies"], f"Kept {pair['copies']:,} times"
    )
    if run.options["sampler"] == "top":
        side = "among" if pair["copies"] else "not among"
        return f"{drew}: its weight is {side} the {run.counts['written']:,} highest."
    return (
        f"{drew}: {cause} {relative:.3g} times the mean weight, so it expected "
        f"{pair['expected_copies']:.3g} copies, and the {run.options['sampler']} sampler "
        f"drew {pair['copies']:,}."
    )


def explain_spectrum(leading: Leading) -> str:
    """Say what the joint's second singular value means for balancing."""
    if len(leading.values) < 2:
        return "Only one keyword occurs, so there is nothing to balance."
    second = float(leading.values[1])
    if second >= _DISCONNECTED:
        return (
            "s2 is about 1: the joint falls into pieces that share next to no keyword. Rounds "
            "cannot move weight between them, so more rounds will not meet both marginals."
        )
    tenfold = max(1, math.ceil(math.log(0.1) / math.log(max(second**2, 1e-9))))
    return (
        f"If both marginals can be met, each round leaves about s2² = {second**2:.3f} of the "
        f"imbalance, so {tenfold:,} more would cut it tenfold. They also pull the weights back "
        "toward even."
    )
