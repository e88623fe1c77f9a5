"""`equipoise score`."""

from equipoise.cli.output import Summary, table
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.provenance import describe_vectors


def run(config: ScoreConfig) -> Summary:
    """Score each pair: does its caption fit, and how common is it?"""
    from equipoise.pipeline import score

    scores = score(config)
    manifest, counts = scores.manifest, scores.manifest["counts"]
    rows = [
        ("read", counts["read"]),
        *((f"  - {reason}", count) for reason, count in counts["dropped"].items()),
        ("scored", counts["scored"]),
    ]
    lines = [
        table(rows),
        describe_vectors(manifest),
        f"An image is nearer its own caption than another {manifest['agreement']:.0%} of the time.",
        *(f"Warning: {warning}" for warning in manifest["warnings"]),
        f"Scores: {scores.path}",
    ]
    return Summary("\n".join(lines), {"path": scores.path, **manifest})
