"""Frozen encoders, embedding, heads, balanced losses and Ray Train."""

from typing import TYPE_CHECKING

from equipoise.pipeline.lazy import lazy_exports

if TYPE_CHECKING:
    from equipoise.training.assignments import balanced_assignments, swapped_prediction_loss
    from equipoise.training.config import EmbedConfig, TrainConfig
    from equipoise.training.embedding.job import embed
    from equipoise.training.features import open_features
    from equipoise.training.fitting.job import train
    from equipoise.training.losses import BalancedClipLoss, balanced_clip_loss
    from equipoise.training.model import load_model

_HOMES = {
    "BalancedClipLoss": "losses",
    "EmbedConfig": "config",
    "TrainConfig": "config",
    "balanced_assignments": "assignments",
    "balanced_clip_loss": "losses",
    "embed": "embedding.job",
    "load_model": "model",
    "open_features": "features",
    "swapped_prediction_loss": "assignments",
    "train": "fitting.job",
}

__all__ = [
    "BalancedClipLoss",
    "EmbedConfig",
    "TrainConfig",
    "balanced_assignments",
    "balanced_clip_loss",
    "embed",
    "load_model",
    "open_features",
    "swapped_prediction_loss",
    "train",
]
__getattr__ = lazy_exports(__name__, _HOMES)
