"""`equipoise eval`."""

from typing import Any

from equipoise.cli.output import Summary, table
from equipoise.eval.config import EvalConfig


def run(config: EvalConfig) -> Summary:
    """Evaluate a model on zero-shot classification, retrieval and linear probes."""
    from equipoise.eval.job import evaluate

    results = evaluate(config)
    return Summary("\n\n".join(map(describe, results)), results)


def describe(result: dict[str, Any]) -> str:
    notes = [result["task"].replace("_", " "), f"{result['images']:,} {result['split']} images"]
    notes += [f"step {result['step']:,}"] if result["step"] else []
    notes += ["with offsets"] if result["offsets"] else []
    metrics = result["metrics"]
    # The two kinds of recall differ only where a query has several right answers.
    repeats = [
        name
        for name, value in metrics.items()
        if "average_recall" in name and value == metrics[name.replace("average_", "")]
    ]
    shown = {name: value for name, value in metrics.items() if name not in repeats}
    rows = [(f"  {name}", value and f"{value:.3f}") for name, value in shown.items()]
    return f"{result['dataset']} ({', '.join(notes)})\n{table(rows)}"
