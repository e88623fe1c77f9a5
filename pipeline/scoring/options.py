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
    help = (
        f"An image-text model that encodes both the images and the texts: {TEXT_ENCODERS}. "
        f"Write NAME@REVISION to pin a revision. {default}"
    )
    return option(help.strip(), None, metavar="NAME", path=PathUse.DATA_OR_NAME)


def workers_option(help: str) -> Any:
    """Declare `--workers` for a job that encodes or trains, with what they do in that job."""
    return option(help, None, metavar="N", minimum=1, maximum=1024, operational=True)


@dataclass(frozen=True, kw_only=True)
class ImageSizeOption(Options):
    """The resolution of an image encoder."""

    image_size: int | None = option(
        "Run the image encoder on images of N × N pixels. A smaller size is faster and less "
        "accurate. Default: the model's own size.",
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
        f"The model that encodes the images, instead of --model: {IMAGE_ENCODERS}.",
        None,
        metavar="ENCODER",
        path=PathUse.DATA_OR_NAME,
    )
    text_encoder: str | None = option(
        f"The model that encodes the texts, instead of --model: {TEXT_ENCODERS}.",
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
        "The folder where encoded vectors are kept, so that later jobs can reuse them. Default: "
        "$EQUIPOISE_CACHE, else ~/.cache/equipoise; on a cluster, a folder `cache` inside the "
        "output.",
        None,
        metavar="FOLDER",
        operational=True,
        path=PathUse.OUTPUT,
    )
    device: Device = option(
        "Where models run. `auto` uses GPUs if there are any.", "auto", operational=True
    )
    precision: Precision = option(
        "The precision that the encoders run in. `auto` uses half precision if the device "
        "supports it. Half precision also decodes large JPEGs at a reduced size, for speed.",
        "auto",
    )
    workers: int | None = workers_option(
        "How many workers process the pairs at once. Default: one per GPU, or one per CPU if no "
        "GPU is used."
    )
    overwrite: bool = option(
        "Replace the results that a job with other input or options left in --out.",
        False,
        operational=True,
    )


@dataclass(frozen=True, kw_only=True)
class ShardOptions(WorkerOptions, PoolOptions):
    """How a pool's pairs become vectors."""

    vectors: str | None = option(
        "Which of the vectors stored with the pool to use: the names of the image and text "
        "vectors, or a prefix, such as `l14` for l14_img and l14_txt. Default: detected.",
        None,
        metavar="IMAGE,TEXT",
    )
    max_skipped: float = option(
        "Stop the job if more than this share of the pairs has no usable caption, image or vector.",
        0.05,
        metavar="SHARE",
        minimum=0,
        maximum=1,
        operational=True,
    )
