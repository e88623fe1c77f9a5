from typing import Any

from equipoise.cli.curate import describe
from equipoise.cli.output import Summary, table
from equipoise.core.errors import quote
from equipoise.pipeline.report.config import InspectConfig

_CAPTION_CHARACTERS = 200
_KEYWORDS_SHOWN = 15


def run(config: InspectConfig) -> Summary:
    """Summarise a curated run, or explain what happened to one keyword or sample."""
    from equipoise.pipeline.report import explain
    from equipoise.pipeline.run import open_run

    opened = open_run(config.run)
    texts: list[str] = []
    data: dict[str, Any] = {}
    if config.keyword is not None:
        data["keyword"] = explain.explain_keyword(opened, config.keyword)
        texts.append(_keyword(data["keyword"]))
    if config.sample is not None:
        data["sample"] = explain.explain_sample(opened, config.sample)
        # Without --weight, that factor comes from the formula that --scores chooses.
        names = {} if opened.options.get("weight") else {"--weight": "--scores"}
        texts += [_pair(pair, names) for pair in data["sample"]]
    if config.spectrum:
        from equipoise.pipeline.report.stored import joint_spectrum

        leading = joint_spectrum(opened, config)
        data["spectrum"] = {
            **vars(leading),
            "values": leading.values.tolist(),
            "meaning": explain.explain_spectrum(leading),
        }
        texts.append(_spectrum(data["spectrum"]))
    return Summary("\n\n".join(texts), data) if data else describe(opened)


def _keyword(found: dict[str, Any]) -> str:
    shares = [
        ["pool", found["count"], f"{100 * found['observed']:.3g}%"],
        ["target", None, None if found["target"] is None else f"{100 * found['target']:.3g}%"],
        ["output", found["curated_count"], f"{100 * found['curated']:.3g}%"],
    ]
    examples = [
        [
            pair["dropped"] or f"kept ×{pair['copies']}",
            pair["key"],
            quote(pair["caption"], _CAPTION_CHARACTERS),
        ]
        for pair in found["kept"] + found["not_kept"]
    ]
    rank = f", number {found['rank']:,} by count" if found["count"] else ""
    language = f" in {found['language']}" if "language" in found else ""
    parts = [
        f"{quote(found['keyword'])}{language}{rank}",
        table(shares, ["", "matches", "share"]),
        found["why"],
    ]
    parts += [table(examples)] if examples else []
    if len(lists := found.get("languages", ())) > 1:
        names = ("language", "count", "threshold", "curated_count")
        rows = [[each[name] for name in names] for each in lists]
        parts.append(table(rows, ["language", "matches", "threshold", "in output"]))
    return "\n".join(parts)


def _pair(pair: dict[str, Any], names: dict[str, str]) -> str:
    keywords = [f"{quote(name)} ({count:,})" for name, count in pair["keywords"].items()]
    if keywords[_KEYWORDS_SHOWN:]:
        keywords[_KEYWORDS_SHOWN:] = ["…"]
    rows: list[list[object]] = [
        ["sample", f"{quote(pair['key'], 200)} of {pair['source']}, row {pair['row']}"],
        [
            "caption",
            None if pair["caption"] is None else quote(pair["caption"], _CAPTION_CHARACTERS),
        ],
    ]
    if keywords:
        rows.append(["keywords", ", ".join(keywords)])
    if "language" in pair:
        rows.append(["language", pair["language"]])
    if scores := pair.get("scores"):
        shown = (f"{name} {'null' if x is None else f'{x:.3g}'}" for name, x in scores.items())
        rows.append(["scores", ", ".join(shown)])
    rows += [
        [
            f"weight × {each['factor']:.3g}",
            f"from {names.get(each['name'], each['name'])}: {each['cause']}",
        ]
        for each in pair["factors"]
    ]
    return f"{table(rows)}\n{pair['why']}"


def _spectrum(found: dict[str, Any]) -> str:
    values = "  ".join(f"{value:.4f}" for value in found["values"])
    caveat = "" if found["converged"] else "; not settled, so these are lower bounds"
    return (
        f"Leading singular values ({found['passes']} passes{caveat}): {values}\n{found['meaning']}"
    )
