"""The options of `embed` and `train`."""

from dataclasses import dataclass, replace

from equipoise.core.errors import InputError
from equipoise.core.options import PathUse, option
from equipoise.pipeline.config import MAX_STEPS_OF_BALANCING
from equipoise.pipeline.scoring.options import EncoderOptions, ShardOptions
from equipoise.training.recipe import MAX_BATCH, PRESETS, Preset, Recipe


@dataclass(frozen=True, kw_only=True)
class EmbedConfig(EncoderOptions, ShardOptions):
    """What to encode, and with which encoders. Each field is the flag of the same name."""

    shards: tuple[str, ...] = option(
        "A curated run, or any pool that `curate` reads.",
        metavar="SHARDS",
        positional=True,
        path=PathUse.DATA,
    )
    out: str = option(
        "The folder or URL for the features.",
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
    """What to train on, and how. Each field is the flag of the same name."""

    source: tuple[str, ...] = option(
        "Features, or a run or pool to embed first.",
        metavar="SOURCE",
        positional=True,
        path=PathUse.DATA,
    )
    out: str = option(
        "The folder or URL for the model.", metavar="MODEL", operational=True, path=PathUse.OUTPUT
    )
    preset: Preset = option(
        "The heads, the optimiser and the defaults below. `words` learns its own word vectors, "
        "and ignores the text encoder's.",
        "tuned",
    )
    k: int | None = option(
        "Balancing steps in the loss; 1 is the usual CLIP loss.",
        None,
        metavar="K",
        minimum=0,
        maximum=MAX_STEPS_OF_BALANCING,
    )
    batch_size: int | None = option(
        "Pairs in a step, over all workers.", None, metavar="N", minimum=2, maximum=MAX_BATCH
    )
    steps: int | None = option(
        "Optimiser steps. Default: the preset's passes over the data.", None, metavar="N", minimum=1
    )
    learning_rate: tuple[float, ...] = option(
        "One rate, or several to choose from on held-out pairs.",
        (),
        metavar="R,R,...",
        maximum=1000,
    )
    weight_decay: float | None = option("Weight decay.", None, metavar="W", minimum=0)
    scale: float | None = option(
        "What cosines are multiplied by to give logits.", None, metavar="S", minimum=1, maximum=1000
    )
    holdout: float = option(
        "The share of images kept out of training, to report their retrieval recall.",
        0.0,
        metavar="SHARE",
        minimum=0,
        maximum=0.5,
    )
    checkpoints: int = option(
        "How many to keep, evenly spaced.", 5, metavar="N", minimum=1, maximum=1000
    )
    seed: int = option(
        "Decides the first weights, the batches and the dropout.",
        0,
        metavar="S",
        minimum=0,
        maximum=2**63 - 1,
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
