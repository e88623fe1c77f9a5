"""`report.html`: one offline page. The template escapes every value but our own charts."""

import base64
import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import orjson
import polars as pl

from equipoise.core.options import declarations
from equipoise.core.output.folder import Record
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.reasons import title_of
from equipoise.pipeline.report.copies import Group
from equipoise.pipeline.report.pictures import Picture
from equipoise.pipeline.report.scores import Distribution
from equipoise.pipeline.report.sentences import about_the_budget, plain_number, sources_of_weight
from equipoise.pipeline.scoring.provenance import column_meanings, describe_vectors, scorer_record

_FOLDER = Path(__file__).parent
# The searchable table's share of a page that must stay under 5 MB.
_TABLE_BYTES = 3_500_000
_LOSSES_SHOWN = 50
_VALUES_SHOWN = 30
_OPTION_CHARACTERS = 400


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDER), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["whole"] = "{:,.0f}".format
    environment.filters |= {"plain": plain_number, "title_of": title_of}
    return environment.get_template("page.html")


@dataclass(frozen=True, kw_only=True)
class PageContents:
    """All that the page shows besides the summary."""

    keywords: pl.DataFrame
    rounds: pl.DataFrame
    marginals: pl.DataFrame
    losses: pl.DataFrame
    meanings: dict[str, str]
    changed: dict[str, list[dict[str, Any]]]
    pictures: dict[str, list[Picture]]
    copies: dict[str, list[Group]]
    scores: list[Distribution]
    labels: list[dict[str, Any]]
    scores_manifest: Record | None
    extremes: dict[str, list[dict[str, Any]]]


def render_page(config: CurateConfig, summary: dict[str, Any], contents: PageContents) -> str:
    """Fill in the template of `report.html`."""
    from equipoise.pipeline.report.charts import report_charts

    script = (_FOLDER / "table.js").read_text(encoding="utf-8")
    table, losses = _searchable(contents.keywords), contents.losses
    scored = contents.scores_manifest
    manifest = {**summary, "options": config.as_json()}
    return _template().render(
        **{"languages": [], **summary},
        about_budget=list(about_the_budget(manifest)),
        sources=list(sources_of_weight(manifest)),
        is_built=config.builds_keywords,
        method=config.method,
        options=_given_options(config),
        meanings=contents.meanings,
        charts=report_charts(summary, contents.keywords, contents.rounds, contents.scores),
        changed=contents.changed,
        pictures=contents.pictures,
        copies=contents.copies,
        scores=contents.scores,
        labels=contents.labels,
        scores_origin=describe_vectors(scored) if scored else "",
        score_meanings=column_meanings(scored) if scored else {},
        coverage=scorer_record(scored, "like") if scored else None,
        extremes=contents.extremes,
        marginals=[_largest_values(each) for each in contents.marginals.partition_by("column")],
        losses=losses.head(_LOSSES_SHOWN).to_dicts(),
        losses_left_out=max(0, len(losses) - _LOSSES_SHOWN),
        table_rows=len(table),
        # Inside a script element, only `<` could end the data early.
        table_json=orjson.dumps(table.to_dict(as_series=False)).decode().replace("<", "\\u003c"),
        style=(_FOLDER / "page.css").read_text(encoding="utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _largest_values(marginal: pl.DataFrame) -> dict[str, Any]:
    largest = pl.max_horizontal("observed", "target", "curated").alias("largest")
    ranked = marginal.with_columns(largest).sort("largest", descending=True, maintain_order=True)
    shown = ranked.head(_VALUES_SHOWN).sort("count", descending=True, maintain_order=True)
    return {
        **ranked.row(0, named=True),
        "rows": shown.to_dicts(),
        "left_out": len(ranked) - len(shown),
    }


def _given_options(config: CurateConfig) -> list[tuple[str, str]]:
    values = config.as_json(operational=False)
    given = [
        each
        for each in declarations(CurateConfig)
        if each.name in values and getattr(config, each.name) != each.default
    ]
    return [
        (
            each.label,
            (" ".join(values[each.name]) if each.repeated else str(values[each.name]))[
                :_OPTION_CHARACTERS
            ],
        )
        for each in given
    ]


def _searchable(keywords: pl.DataFrame) -> pl.DataFrame:
    """The commonest keywords that fit. The target is in matches, on the pool's scale."""
    target = (pl.col("target") * pl.col("count").sum()).round_sig_figs(3)
    table = keywords.select("keyword", "count", target, "curated_count", "^language$").filter(
        pl.col("count") > 0
    )
    table = table.sort("count", descending=True, maintain_order=True)
    escapes = pl.col("keyword").str.count_matches(r'[<"\\\x00-\x1f]')
    digits = sum(pl.col(name).cast(pl.String).str.len_bytes() for name in table.columns[1:])
    size = pl.col("keyword").str.len_bytes() + 5 * escapes + digits + 6
    size += 3 * ("language" in table.columns)
    return table.filter(size.cum_sum() <= _TABLE_BYTES)
