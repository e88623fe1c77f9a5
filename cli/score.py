"""`equipoise score`."""

from collections.abc import Iterator
from typing import Any

from equipoise.cli.output import Summary, table
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.provenance import describe_vectors, scorer_record

_EXAMPLES_SHOWN, _CHARACTERS_SHOWN = 5, 50


def run(config: ScoreConfig) -> Summary:
    """Score how well captions match images and how common subjects are, or run your own scorer."""
    from equipoise.pipeline import score

    scores = score(config)
    lines = [*filter(None, _describe(scores.manifest)), "", f"Scores: {scores.path}"]
    return Summary("\n".join(lines), {"path": scores.path, **scores.manifest})


def _describe(manifest: dict[str, Any]) -> Iterator[str]:
    counts = manifest["counts"]
    dropped = ((f"  - {reason}", count) for reason, count in counts["dropped"].items())
    yield table([("read", counts["read"]), *dropped, ("scored", counts["scored"])]) + "\n"
    if columns := manifest.get("columns"):
        yield f"The columns are {', '.join(columns)}."
    yield describe_vectors(manifest)
    if (agreement := manifest.get("agreement")) is not None:
        yield (
            f"An image is nearer to its own caption than to a random one {agreement:.0%} of the "
            "time, where chance gives 50%."
        )
    if like := scorer_record(manifest, "like"):
        examples, worst = like["examples"], like["worst_covered"][:_EXAMPLES_SHOWN]
        yield (
            f"`like` compares {examples['count']:,} {examples['kind']} with the pool's "
            f"{'images' if examples['tower'] == 'image' else 'captions'}.\n"
            "The pool has the least to offer for these:"
        )
        rows = [
            [f"  {_short(row['example'])}", row["similarity"], _short(row["caption"] or row["key"])]
            for row in worst
        ]
        yield table(rows, ["  example", "similarity", "closest pair"])
    yield from (f"Warning: {warning}" for warning in manifest["warnings"])


def _short(text: str) -> str:
    return text if len(text) <= _CHARACTERS_SHOWN else f"{text[: _CHARACTERS_SHOWN - 1]}…"
