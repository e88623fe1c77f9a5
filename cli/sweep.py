from typing import Any

from equipoise.cli.output import Summary, table
from equipoise.pipeline.report.config import SweepConfig

_LANGUAGES_SHOWN = 5


def run(config: SweepConfig) -> Summary:
    """Show what other thresholds and methods would do to a run, without curating again."""
    from equipoise.pipeline.report.sweep import sweep

    done = sweep(config)
    overall, tried = done.table.drop("languages", strict=False), done.table.to_dicts()
    rows = table(overall.rows(), overall.columns)
    rows += f"\n\n{_by_language(tried)}" if "languages" in done.table.columns else ""
    text = f"{rows}\nTable: {done.table_url}\nPlot: {done.plot_url}"
    return Summary(text, tried)


def _by_language(tried: list[dict[str, Any]]) -> str:
    def shown(row: dict[str, Any]) -> list[dict[str, Any]]:
        return list(row["languages"][:_LANGUAGES_SHOWN])

    header = [f"{each['language']} ({each['pairs']:,} pairs)" for each in shown(tried[0])]
    rows = [
        [row["method"], *(f"{each['threshold']:,} / {each['distance']:.3f}" for each in shown(row))]
        for row in tried
    ]
    return f"Threshold / distance of the largest languages:\n{table(rows, ['method', *header])}"
