"""The options of `embed` and `train`."""

from dataclasses import dataclass, replace

from equipoise.core.errors import InputError
from equipoise.core.options import PathUse, option
from equipoise.pipeline.config import MAX_STEPS_OF_BALANCING
from equipoise.pipeline.scoring.options import EncoderOptions, ShardOptions, workers_option
from equipoise.training.recipe import MAX_BATCH, PRESETS, Preset, Recipe


@dataclass(frozen=True, kw_only=True)
class EmbedConfig(EncoderOptions, ShardOptions):
    """Which pairs `embed` encodes, and with which models."""

    shards: tuple[str, ...] = option(
        "The pairs to encode: a folder that `curate` wrote, or a pool in any format that it reads.",
        metavar="SHARDS",
        positional=True,
        path=PathUse.DATA,
    )
    out: str = option(
        "The folder or URL to write the features to.",
        metavar="FEATURES",
        operational=True,
        path=PathUse.OUTPUT,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.encoders()) < 2:
            raise InputError("Give --model, or both --image-encoder and --text-encoder.")


@dataclass(frozen=True, kw_only=True)
class TrainConfig(EncoderOptions, ShardOptions):
    """Which features `train` learns from, and with which settings."""

    source: tuple[str, ...] = option(
        "A folder of features that `embed` wrote. If you name the encoders, it may instead be a "
        "curated run or a pool, which is embedded first.",
        metavar="SOURCE",
        positional=True,
        path=PathUse.DATA,
    )
    out: str = option(
        "The folder or URL to write the model to.",
        metavar="MODEL",
        operational=True,
        path=PathUse.OUTPUT,
    )
    preset: Preset = option(
        "The shape of the heads, the optimiser, and the defaults of the options below. `tuned` "
        "trains linear heads with AdamW. `paper` follows the paper's experiments. `words` learns "
        "word vectors from scratch instead of using the text encoder.",
        "tuned",
    )
    k: int | None = option(
        "How many balancing steps the loss takes. 1 gives the usual CLIP loss. Default: 2, or 1 "
        "for `--preset words`.",
        None,
        metavar="K",
        minimum=0,
        maximum=MAX_STEPS_OF_BALANCING,
    )
    batch_size: int | None = option(
        "How many pairs each step uses, over all workers together. Default: 256, or 512 for "
        "`--preset paper`.",
        None,
        metavar="N",
        minimum=2,
        maximum=MAX_BATCH,
    )
    steps: int | None = option(
        "How many optimiser steps to take. Default: 12 epochs, or 15 for `--preset paper`, and "
        "at least 200 steps.",
        None,
        metavar="N",
        minimum=1,
    )
    learning_rate: tuple[float, ...] = option(
        "The learning rate. If you give several, each is tried, and the one that does best on "
        "held-out pairs is used. Default: 0.003; `--preset paper` tries five.",
        (),
        metavar="R,R,...",
        maximum=1000,
    )
    weight_decay: float | None = option(
        "The optimiser's weight decay. Default: 1, or 0.01 for `--preset paper`.",
        None,
        metavar="W",
        minimum=0,
    )
    scale: float | None = option(
        "The factor that turns cosines into logits, which is the inverse of the temperature. "
        "Default: 14, or 100 for `--preset paper`.",
        None,
        metavar="S",
        minimum=1,
        maximum=1000,
    )
    holdout: float = option(
        "Keep this share of the images out of training, and report the retrieval recall on them.",
        0.0,
        metavar="SHARE",
        minimum=0,
        maximum=0.5,
    )
    checkpoints: int = option(
        "How many checkpoints to keep, evenly spaced over the training steps.",
        5,
        metavar="N",
        minimum=1,
        maximum=1000,
    )
    seed: int = option(
        "The random seed for the initial weights, the batches and the dropout.",
        0,
        metavar="S",
        minimum=0,
        maximum=2**63 - 1,
    )
    workers: int | None = workers_option(
        "How many workers encode the pairs and train the model. Several workers train together "
        "under Ray Train. Default: one per GPU. Without GPUs, encoding uses one per CPU, and "
        "training uses one worker."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(rate <= 0 for rate in self.learning_rate):
            raise InputError("--learning-rate must be above 0.")

    def recipe(self) -> Recipe:
        """Return the preset, changed by the options that were given."""
        preset = PRESETS[self.preset]()
        return preset.changed(
            architecture=self.scale and replace(preset.architecture, scale=self.scale),
            k=self.k,
            batch_size=self.batch_size,
            steps=self.steps,
            learning_rates=tuple(dict.fromkeys(self.learning_rate)),
            weight_decay=self.weight_decay,
            seed=self.seed,
        )
