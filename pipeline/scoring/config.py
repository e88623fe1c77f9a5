"""The options of `score`."""

from dataclasses import dataclass
from typing import Literal

from equipoise.core.errors import InputError
from equipoise.core.options import PathUse, option
from equipoise.pipeline.config import MAX_STEPS_OF_BALANCING
from equipoise.pipeline.scoring.options import EncoderOptions, ShardOptions, model_option

# Its published zero-shot accuracy is above that of OpenAI's and LAION's CLIP models of its size,
# and its licence allows commercial use.
DEFAULT_MODEL, DEFAULT_MODEL_LICENCE = "google/siglip-base-patch16-224", "Apache-2.0"


@dataclass(frozen=True, kw_only=True)
class ScoreConfig(EncoderOptions, ShardOptions):
    """What to score and how. Each field is the flag of the same name."""

    pool: tuple[str, ...] = option(
        "Any pool with images that `curate` reads, or tables with their vectors.",
        positional=True,
        path=PathUse.DATA,
    )
    out: str = option(
        "The folder or URL for the scores.", metavar="SCORES", operational=True, path=PathUse.OUTPUT
    )
    model: str | None = model_option(f" Default: the pool's own vectors, else {DEFAULT_MODEL}.")
    heads: Literal["auto", "fit", "none"] = option(
        "`none` compares image and text vectors as they are, and `fit` learns a projection for "
        "each. `auto` fits only where the raw vectors cannot be compared, or clearly do worse.",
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

    @property
    def asks_to_encode(self) -> bool:
        """Whether the images are to be encoded even if the pool has vectors of its own."""
        return bool(self.encoders() or self.image_size)

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.image_encoder) != bool(self.text_encoder):
            raise InputError("--image-encoder and --text-encoder go together.")
        if self.vectors and self.asks_to_encode:
            raise InputError(
                "--vectors takes the pool's own vectors, so leave out --model, the encoders and "
                "--image-size."
            )
        if self.k > 1 and self.k % 2:
            raise InputError(f"--k must be 1 or even, not {self.k}.")
