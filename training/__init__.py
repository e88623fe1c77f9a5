"""Encode pairs, train projection heads, and use the balanced losses in your own training.

This package needs the extra `train`. `score` and `ScoreConfig` belong to `equipoise.pipeline`, and
can be imported from here as well.
"""

from typing import TYPE_CHECKING

from equipoise.core.exports import lazy_exports

if TYPE_CHECKING:
    from equipoise.pipeline.scoring.config import ScoreConfig as ScoreConfig
    from equipoise.pipeline.scoring.job import score as score
    from equipoise.training.assignments import balanced_assignments as balanced_assignments
    from equipoise.training.assignments import swapped_prediction_loss as swapped_prediction_loss
    from equipoise.training.config import EmbedConfig as EmbedConfig
    from equipoise.training.config import TrainConfig as TrainConfig
    from equipoise.training.embedding.job import embed as embed
    from equipoise.training.features import open_features as open_features
    from equipoise.training.fitting.job import train as train
    from equipoise.training.losses import BalancedClipLoss as BalancedClipLoss
    from equipoise.training.losses import balanced_clip_loss as balanced_clip_loss
    from equipoise.training.model import load_model as load_model
else:
    __all__, __getattr__ = lazy_exports(__file__)
