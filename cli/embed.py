"""`equipoise embed`."""

from equipoise.cli.output import Summary, table
from equipoise.training.config import EmbedConfig


def run(config: EmbedConfig) -> Summary:
    """Encode images and captions with pretrained models, and store the features for `train`."""
    from equipoise.training import embed

    features = embed(config)
    rows = [(name.replace("_", " "), count) for name, count in features.counts.items()]
    lines = [table(rows), ""]
    if not features.counts["images_encoded"] and not features.counts["texts_encoded"]:
        lines.append("Nothing needed encoding: every vector was in the cache or in the pool.")
    lines.append(f"Features: {features.url}")
    return Summary("\n".join(lines), {"out": features.url, **features.counts})
