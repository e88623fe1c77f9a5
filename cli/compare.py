"""`equipoise compare`."""

from equipoise.cli.output import Summary, table
from equipoise.eval.study.config import CompareConfig


def run(config: CompareConfig) -> Summary:
    """Train a grid of curations and losses, and compare them."""
    from equipoise.eval.study.differences import headline
    from equipoise.eval.study.job import compare
    from equipoise.eval.study.labels import final_table
    from equipoise.eval.study.page import verdict

    found = compare(config)
    header, rows = final_table(found.results)
    text = (
        f"Means over seeds, plain / with offsets:\n\n{table(rows, header)}\n\n"
        f"{verdict(found.differences)}\n\nPage: {found.url}/report.html"
    )
    return Summary(text, {"out": found.url, "differences": headline(found.differences).to_dicts()})
