"""The options of `score`."""

import re
from dataclasses import dataclass
from typing import Literal

from equipoise.core.errors import InputError, quote
from equipoise.core.options import PathUse, option
from equipoise.pipeline.config import MAX_STEPS_OF_BALANCING
from equipoise.pipeline.scoring.batch import Scorer
from equipoise.pipeline.scoring.options import EncoderOptions, ShardOptions, model_option

# Its published zero-shot accuracy is above that of OpenAI's and LAION's CLIP models of its size,
# and its licence allows commercial use.
DEFAULT_MODEL, DEFAULT_MODEL_LICENCE = "google/siglip-base-patch16-224", "Apache-2.0"


@dataclass(frozen=True, kw_only=True)
class ScoreConfig(EncoderOptions, ShardOptions):
    """What `score` reads, which scorers it runs, and where it writes their columns.

    In Python, the list `scorer` may hold functions and classes as well as their names.
    """

    pool: tuple[str, ...] = option(
        "The pairs to score, in any format that `curate` reads. The built-in scorers need the "
        "images, or vectors that are stored with the pool.",
        positional=True,
        path=PathUse.DATA,
    )
    out: str = option(
        "The folder or URL to write the scores to.",
        metavar="SCORES",
        operational=True,
        path=PathUse.OUTPUT,
    )
    model: str | None = model_option(
        f"Default: the vectors that are stored with the pool if it has any, else {DEFAULT_MODEL}."
    )
    scorer: tuple[str | Scorer | type, ...] = option(
        "Run your own function or class on batches of pairs, and store the columns that it "
        "returns. Only the scorers that you name are then run, so add `--scorer pairs` and "
        "`--scorer nearest` to keep the two default ones. May be repeated.",
        (),
        metavar="FILE.py:NAME",
        path=PathUse.CODE,
    )
    like: str | None = option(
        "Examples of your task: a text file of prompts, a folder or pool of images, or an .npy "
        "file of vectors. This adds the column `like`, with which `curate --budget` favours the "
        "pairs that resemble them.",
        None,
        metavar="EXAMPLES",
        path=PathUse.DATA,
    )
    label: tuple[str, ...] = option(
        "Label each image with the prompt that fits it best, in a new column NAME. PROMPTS is a "
        "text file with one prompt on each line, or a list separated by commas. May be repeated.",
        (),
        metavar="NAME=PROMPTS",
        path=PathUse.DRIVER_INPUT_AFTER_EQUALS,
    )
    heads: Literal["auto", "fit", "none"] = option(
        "Whether to learn linear projections (heads) that put the image and text vectors in one "
        "space. `fit` learns them from the pool, and `none` compares the vectors as they are. "
        "`auto` learns them only if the vectors cannot be compared directly, or clearly do worse "
        "without.",
        "auto",
    )
    k: int = option(
        "How many balancing steps go into the score `alignment`. It must be an even number, or "
        "1, which gives negCLIPLoss.",
        20,
        metavar="K",
        minimum=1,
        maximum=MAX_STEPS_OF_BALANCING,
    )
    scale: float | None = option(
        "The factor that turns cosines into logits, which is the inverse of the temperature. "
        "Default: 20 with fitted heads, else the value from 5 to 100 that fits the pool best; "
        "100 for --label.",
        None,
        metavar="S",
        minimum=1,
        maximum=1000,
    )
    nearest: bool = option(
        "Whether to compute the score `nearest`, each image's highest similarity to an earlier "
        "one. The search can double the job's time.",
        True,
    )
    seed: int = option(
        "The random seed for the sample of pairs that the built-in scorers are fitted on.",
        0,
        metavar="S",
        minimum=0,
    )

    @property
    def scorers(self) -> list[str | Scorer | type]:
        """The scorers that `--scorer` names, or else the default ones."""
        # A callable need not be hashable.
        distinct = [each for at, each in enumerate(self.scorer) if each not in self.scorer[:at]]
        return distinct or ["pairs", *["nearest"] * self.nearest]

    @property
    def labels(self) -> list[tuple[str, str]]:
        """The column and the prompts of each `--label`."""
        given = (each.partition("=") for each in self.label)
        return [(name.strip(), prompts.strip()) for name, _, prompts in given]

    @property
    def has_examples(self) -> bool:
        """Whether there are examples or prompts to encode, besides the pool."""
        return bool(self.like or self.label)

    @property
    def needs_captions(self) -> bool:
        """Whether a pool of images alone would leave the job nothing to do, or be a mistake."""
        is_default = not (self.scorer or self.has_examples)
        return bool(is_default or self.caption or "pairs" in self.scorer)

    @property
    def asks_to_encode(self) -> bool:
        """Whether the options name an encoder, or change the default one."""
        return bool(self.encoders() or self.image_size)

    @property
    def encodes_the_pool(self) -> bool:
        """Whether the images are to be encoded even if the pool has vectors of its own."""
        is_for_examples = self.has_examples and len(self.encoders()) == 1
        return self.asks_to_encode and not (self.vectors or is_for_examples)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.encoders()) == 1 and "pairs" in self.scorers and not self.has_examples:
            raise InputError("--image-encoder and --text-encoder go together.")
        if self.vectors and self.asks_to_encode and not self.has_examples:
            raise InputError(
                "--vectors takes the pool's own vectors, so leave out --model, the encoders and "
                "--image-size."
            )
        for each in self.scorer:
            if isinstance(each, str) and not re.fullmatch(r"pairs|nearest|.+:\w+(\.\w+)*", each):
                raise InputError(
                    f"--scorer {quote(each, 200)} is not FILE.py:NAME or MODULE:NAME, where NAME "
                    "is a function or a class, nor `pairs` or `nearest`."
                )
        if "nearest" in self.scorer and not self.nearest:
            raise InputError("--scorer nearest and --no-nearest contradict each other.")
        if self.like == "":
            raise InputError("--like is empty.")
        for given, (name, prompts) in zip(self.label, self.labels, strict=True):
            if not (name and prompts):
                raise InputError(f"--label {quote(given)} is not NAME=PROMPTS, as in kind=a.txt.")
        if self.k > 1 and self.k % 2:
            raise InputError(f"--k must be 1 or even, not {self.k}.")
