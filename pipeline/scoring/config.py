"""The options of `score`."""

from dataclasses import dataclass
from typing import Literal

from equipoise.core.errors import InputError
from equipoise.core.options import PathUse, option
from equipoise.pipeline.config import MAX_STEPS_OF_BALANCING
from equipoise.pipeline.scoring.options import IMAGE_ENCODERS, TEXT_ENCODERS, ShardOptions


@dataclass(frozen=True, kw_only=True)
class ScoreConfig(ShardOptions):
    """What to score and how. Each field is the flag of the same name."""

    pool: tuple[str, ...] = option(
        "Tables with their vectors or, with encoders, any pool that `curate` reads.",
        positional=True,
        path=PathUse.DATA,
    )
    out: str = option(
        "The folder or URL for the scores.", metavar="SCORES", operational=True, path=PathUse.OUTPUT
    )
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
