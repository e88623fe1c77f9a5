"""The options that `score` shares with `embed` and `train`, which also turn pairs into vectors."""

from dataclasses import dataclass
from typing import Literal

from equipoise.core.execution.options import EngineOptions
from equipoise.core.options import PathUse, option
from equipoise.pipeline.config import PoolOptions

Device = Literal["auto", "cpu", "cuda"]
Precision = Literal["auto", "float32", "bfloat16", "float16"]

IMAGE_ENCODERS = "open_clip:ARCH/TAG or timm:NAME, or either with a local file or folder"
TEXT_ENCODERS = "open_clip:ARCH/TAG or hf:NAME, or either with a local file or folder"


@dataclass(frozen=True, kw_only=True)
class WorkerOptions(EngineOptions):
    """Where and how a job that encodes or trains runs."""

    cache: str | None = option(
        "Where vectors are kept for later jobs. Default: $EQUIPOISE_CACHE, else "
        "~/.cache/equipoise; on a cluster, `cache` inside the features.",
        None,
        metavar="FOLDER",
        operational=True,
        path=PathUse.OUTPUT,
    )
    device: Device = option("`auto` takes GPUs where there are any.", "auto", operational=True)
    precision: Precision = option(
        "Of the encoders. `auto` takes half precision where the device has it. That also decodes "
        "large JPEGs at reduced size.",
        "auto",
    )
    workers: int | None = option(
        "Workers to encode or train with. Default: one per GPU; without GPUs, one per CPU to "
        "encode and one in all to train a model. Several train under Ray Train.",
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
