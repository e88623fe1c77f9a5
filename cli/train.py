"""`equipoise train`."""

from equipoise.cli.output import Summary, table
from equipoise.training.config import TrainConfig


def run(config: TrainConfig) -> Summary:
    """Train a small CLIP model: one projection head on each of two frozen encoders."""
    from equipoise.training import train

    model = train(config)
    manifest, recipe = model.manifest, model.manifest["recipe"]
    rows = [
        ("pairs", manifest["pairs"]),
        ("steps", recipe["steps"]),
        ("batch size", recipe["batch_size"]),
        ("balancing steps in the loss", recipe["k"]),
        ("learning rate", recipe["learning_rates"][0]),
        ("final loss", manifest["loss"]),
        *((f"held-out {name}", value) for name, value in (manifest["held_out"] or {}).items()),
    ]
    return Summary(f"{table(rows)}\n\nModel: {model.url}", {"out": model.url, **manifest})
