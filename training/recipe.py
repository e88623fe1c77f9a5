"""Everything that decides a training run but its data, and the presets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

Preset = Literal["tuned", "paper", "words"]

MAX_BATCH = 32_768


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """The heads: how features become embeddings, and embeddings logits."""

    hidden: tuple[int, ...]
    dimensions: int
    scale: float


@dataclass(frozen=True, kw_only=True)
class WordArchitecture(Architecture):
    """Heads whose text tower is a sum of word vectors, learnt from nothing."""

    max_vocabulary: int


def architecture_from(stored: dict[str, Any]) -> Architecture:
    """Rebuild the architecture that a model's manifest records."""
    return (WordArchitecture if "max_vocabulary" in stored else Architecture)(**stored)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """All the settings that decide what training learns from given features."""

    architecture: Architecture
    k: int
    batch_size: int
    # None leaves the length to `epochs`.
    steps: int | None = None
    epochs: int
    # Of several, the best on held-out pairs is used.
    learning_rates: tuple[float, ...]
    # `sgd` keeps its rate; `adamw` warms up, then decays along a cosine.
    optimizer: Literal["sgd", "adamw"]
    weight_decay: float
    # Centre the input features, and scale them to a variance of at most 1.
    standardise: bool = False
    image_dropout: float = 0.0
    text_dropout: float = 0.0
    # Keep pairs that share an image from being each other's negatives.
    mask_copies: bool = False
    seed: int = 0

    def changed(self, **values: Any) -> "Recipe":
        """A copy with the values that were given; None and () stand for not given."""
        return replace(self, **{name: v for name, v in values.items() if v not in (None, ())})


def paper() -> Recipe:
    """The experiments of "The Benefits of Balance"."""
    return Recipe(
        architecture=Architecture(hidden=(256, 256), dimensions=128, scale=100.0),
        k=2,
        batch_size=512,
        epochs=15,
        learning_rates=(1e-3, 3e-3, 1e-2, 3e-2, 1e-1),
        optimizer="sgd",
        weight_decay=0.01,
    )


def tuned() -> Recipe:
    """Chosen on photos held out of the Flickr8k pool."""
    return Recipe(
        architecture=Architecture(hidden=(), dimensions=256, scale=14.0),
        k=2,
        batch_size=256,
        epochs=12,
        learning_rates=(3e-3,),
        optimizer="adamw",
        weight_decay=1.0,
        standardise=True,
        image_dropout=0.5,
        text_dropout=0.1,
        mask_copies=True,
    )


def words() -> Recipe:
    """As `tuned`, but it learns its own word vectors and uses no pretrained text encoder."""
    return replace(
        tuned(),
        architecture=WordArchitecture(hidden=(), dimensions=128, scale=14.0, max_vocabulary=32_768),
        k=1,
        image_dropout=0.2,
        text_dropout=0.0,
    )


PRESETS: dict[Preset, Callable[[], Recipe]] = {"tuned": tuned, "paper": paper, "words": words}
