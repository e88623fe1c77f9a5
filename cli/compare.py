"""`equipoise compare`."""

from equipoise.cli.output import Summary, table
from equipoise.eval.study.config import CompareConfig


def run(config: CompareConfig) -> Summary:
    """Compare curations or losses by training and evaluating a small model on each."""
    from equipoise.eval.study.differences import headline
    from equipoise.eval.study.job import compare
    from equipoise.eval.study.labels import COMPUTE_HEADER, compute_table, final_table
    from equipoise.eval.study.page import verdict

    found = compare(config)
    header, rows = final_table(found.results)
    parts = ["Means over seeds, plain / with offsets:", table(rows, header)]
    if compute := compute_table(found.results):
        parts.append(table(compute, COMPUTE_HEADER))
    text = "\n\n".join([*parts, verdict(found.differences), f"Page: {found.url}/report.html"])
    return Summary(text, {"out": found.url, "differences": headline(found.differences).to_dicts()})
