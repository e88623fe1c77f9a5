"""`equipoise embed`."""

from equipoise.cli.output import Summary, table
from equipoise.training.config import EmbedConfig


def run(config: EmbedConfig) -> Summary:
    """Encode images and captions with pretrained models, and store the features for `train`."""
    from equipoise.training import embed

    features = embed(config)
    rows = [(name.replace("_", " "), count) for name, count in features.counts.items()]
    return Summary(
        f"{table(rows)}\n\nFeatures: {features.url}", {"out": features.url, **features.counts}
    )
