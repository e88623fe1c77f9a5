"""The options that `score` shares with `embed` and `train`, which also turn pairs into vectors."""

from dataclasses import dataclass
from typing import Any, Literal

from equipoise.core.errors import InputError
from equipoise.core.execution.options import EngineOptions
from equipoise.core.options import Options, PathUse, flag, option
from equipoise.pipeline.config import PoolOptions

Tower = Literal["image", "text"]
TOWERS: tuple[Tower, ...] = ("image", "text")
Device = Literal["auto", "cpu", "cuda"]
Precision = Literal["auto", "float32", "bfloat16", "float16"]

IMAGE_ENCODERS = "a Hugging Face id, a folder, timm:NAME or open_clip:ARCH/TAG"
TEXT_ENCODERS = "a Hugging Face id, a folder or open_clip:ARCH/TAG"


def model_option(default: str = "") -> Any:
    """Declare `--model`, with a sentence about its default if it has one."""
    help = f"An image-text model, for both towers: {TEXT_ENCODERS}. NAME@REVISION pins a revision."
    return option(help + default, None, metavar="NAME", path=PathUse.DATA_OR_NAME)


@dataclass(frozen=True, kw_only=True)
class ImageSizeOption(Options):
    """The resolution of an image encoder."""

    image_size: int | None = option(
        "Run the image encoder on squares of this many pixels. Default: the model's own size.",
        None,
        metavar="N",
        minimum=1,
        maximum=4096,
    )


@dataclass(frozen=True, kw_only=True)
class EncoderOptions(ImageSizeOption):
    """Which encoders give the vectors: both towers of one model, or a model for each."""

    model: str | None = model_option()
    image_encoder: str | None = option(
        f"In place of --model, for images: {IMAGE_ENCODERS}.",
        None,
        metavar="ENCODER",
        path=PathUse.DATA_OR_NAME,
    )
    text_encoder: str | None = option(
        f"In place of --model, for texts: {TEXT_ENCODERS}.",
        None,
        metavar="ENCODER",
        path=PathUse.DATA_OR_NAME,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("model", "image_encoder", "text_encoder"):
            if getattr(self, name) == "":
                raise InputError(f"{flag(name)} is empty.")
        if self.model and (self.image_encoder or self.text_encoder):
            raise InputError(
                "--model names both towers. Leave it out to give --image-encoder and "
                "--text-encoder."
            )

    def encoders(self) -> dict[Tower, str]:
        """Return the name of the encoder of each tower that has one, the image's first."""
        named: dict[Tower, str | None] = {"image": self.image_encoder, "text": self.text_encoder}
        return {tower: name for tower, own in named.items() if (name := own or self.model)}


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
