"""`equipoise score`."""

from equipoise.cli.output import Summary, table
from equipoise.pipeline.scoring.config import ScoreConfig

_SPACES = {
    "none": "share a space, and were scored as they are",
    "fit": "were scored under heads fitted on the pool itself",
}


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
    names = manifest["vectors"] or [
        manifest[f"{each}_encoder"]["spec"] for each in ("image", "text")
    ]
    space = "were scored as they are" if config.heads == "none" else _SPACES[manifest["heads"]]
    lines = [
        table(rows),
        f"The vectors of {' and '.join(names)} {space}; see --heads.",
        f"An image is nearer its own caption than another {manifest['agreement']:.0%} of the time.",
        *(f"Warning: {warning}" for warning in manifest["warnings"]),
        f"Scores: {scores.path}",
    ]
    return Summary("\n".join(lines), {"path": scores.path, **manifest})
