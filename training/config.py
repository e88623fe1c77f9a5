"""The options of `score`, `embed` and `train`."""

from dataclasses import dataclass, replace
from typing import Literal

from equipoise.core.errors import InputError
from equipoise.core.execution.options import ClusterOptions, EngineOptions
from equipoise.core.options import option
from equipoise.pipeline.config import PoolOptions
from equipoise.training.recipe import MAX_BATCH, MAX_STEPS_OF_BALANCING, PRESETS, Preset, Recipe

Device = Literal["auto", "cpu", "cuda"]
Precision = Literal["auto", "float32", "bfloat16", "float16"]

IMAGE_ENCODERS = "open_clip:ARCH/TAG or timm:NAME, or either with a local file or folder"
TEXT_ENCODERS = "open_clip:ARCH/TAG or hf:NAME, or either with a local file or folder"


@dataclass(frozen=True, kw_only=True)
class WorkerOptions(ClusterOptions):
    """Where and how a job that encodes or trains runs."""

    cache: str | None = option(
        "Where vectors are kept for later jobs. Default: $EQUIPOISE_CACHE, else "
        "~/.cache/equipoise; on a cluster, `cache` inside the features.",
        None,
        metavar="FOLDER",
        operational=True,
    )
    device: Device = option("`auto` takes GPUs where there are any.", "auto", operational=True)
    precision: Precision = option(
        "Of the encoders. `auto` takes half precision where the device has it. That also decodes "
        "large JPEGs at reduced size.",
        "auto",
    )
    workers: int | None = option(
        "Worker processes. Default: one per GPU; without GPUs, one per CPU to embed and one in all "
        "to train a model.",
        None,
        metavar="N",
        minimum=1,
        maximum=1024,
        operational=True,
    )
    overwrite: bool = option(
        "Replace what a job with other data or options left in --out.", False, operational=True
    )


@dataclass(frozen=True, kw_only=True)
class ShardOptions(WorkerOptions, PoolOptions):
    """How a pool's pairs become vectors."""

    vectors: str | None = option(
        "The pool's own vectors: `l14` for l14_img and l14_txt, or two names. Default: detected.",
        None,
        metavar="IMAGE,TEXT",
    )
    max_skipped: float = option(
        "Stop if more than this share of pairs lack a usable caption, image or vector.",
        0.05,
        metavar="SHARE",
        minimum=0,
        maximum=1,
        operational=True,
    )


@dataclass(frozen=True, kw_only=True)
class ScoreConfig(ShardOptions, EngineOptions):
    pool: tuple[str, ...] = option(
        "Tables with their vectors or, with encoders, any pool that `curate` reads.",
        positional=True,
    )
    out: str = option("The folder or URL for the scores.", metavar="SCORES", operational=True)
    image_encoder: str | None = option(f"To embed: {IMAGE_ENCODERS}.", None, metavar="ENCODER")
    text_encoder: str | None = option(f"To embed: {TEXT_ENCODERS}.", None, metavar="ENCODER")
    heads: Literal["auto", "fit", "none"] = option(
        "`none` scores the vectors as they are; `auto` fits heads unless they share a space.",
        "auto",
    )
    k: int = option(
        "Balancing steps in `alignment`: 1, which is negCLIPLoss, or an even number.",
        20,
        metavar="K",
        minimum=1,
        maximum=MAX_STEPS_OF_BALANCING,
    )
    scale: float | None = option(
        "What cosines are multiplied by to give logits. Default: 20 under fitted heads, "
        "else the likeliest from 5 to 100.",
        None,
        metavar="S",
        minimum=1,
        maximum=1000,
    )
    nearest: bool = option("Search for `nearest`, which can double the time.", True)
    seed: int = option("Decides the samples for heads and banks.", 0, metavar="S", minimum=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.image_encoder) != bool(self.text_encoder):
            raise InputError("--image-encoder and --text-encoder go together.")
        if self.vectors and self.image_encoder:
            raise InputError("--vectors and the encoders both give the vectors; leave out one.")
        if self.k > 1 and self.k % 2:
            raise InputError(f"--k must be 1 or even, not {self.k}.")


@dataclass(frozen=True, kw_only=True)
class EmbedConfig(ShardOptions):
    shards: tuple[str, ...] = option(
        "A curated run, or any pool that `curate` reads.",
        metavar="SHARDS",
        positional=True,
    )
    image_encoder: str = option(f"{IMAGE_ENCODERS}.", metavar="ENCODER")
    text_encoder: str = option(f"{TEXT_ENCODERS}.", metavar="ENCODER")
    out: str = option("The folder or URL for the features.", metavar="FEATURES")


@dataclass(frozen=True, kw_only=True)
class TrainConfig(ShardOptions):
    source: tuple[str, ...] = option(
        "Features, or a run or pool to embed first.", metavar="SOURCE", positional=True
    )
    out: str = option("The folder or URL for the model.", metavar="MODEL")
    image_encoder: str | None = option(
        f"To embed, or what made the pool's vectors: {IMAGE_ENCODERS}.", None, metavar="ENCODER"
    )
    text_encoder: str | None = option(f"Likewise: {TEXT_ENCODERS}.", None, metavar="ENCODER")
    preset: Preset = option("The heads, the optimiser and the defaults below.", "tuned")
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
