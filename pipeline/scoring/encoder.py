"""What `score` needs of the encoders that turn a pool's images and captions into vectors.

Running a model needs torch, which nothing in `pipeline` imports. So `training` implements this
interface, and its implementation is loaded only for a job that has something to encode.
"""

from collections.abc import Callable, Iterator, Sequence
from pkgutil import resolve_name
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.options import Tower

_IMPLEMENTATION = "equipoise.training.embedding.scoring:CachingEncoder"


class EncodedPart(Protocol):
    """One tower's vectors of a part of the pool."""

    @property
    def rows(self) -> NDArray[np.intp]:
        """The rows of the part that have vectors."""

    @property
    def image_ids(self) -> NDArray[np.int64]:
        """A number for each of `rows`, which is equal for equal images."""

    @property
    def width(self) -> int:
        """The length of a vector."""

    def vectors(self, groups: list[NDArray[np.intp]]) -> Iterator[tuple[Vectors, ...]]:
        """Yield the vectors of each group of positions in `rows`, as the only item of a tuple."""


# Goes through the parts anew on each call, since the locations of their vectors take much memory.
EncodedParts = Callable[[], Iterator[EncodedPart]]


class PoolEncoder(Protocol):
    """An image encoder, a text encoder, or both."""

    @property
    def is_one_model(self) -> bool:
        """Whether they are the two towers of one model, whose vectors share a space."""

    def fingerprints(self) -> dict[str, str]:
        """Identify `image_encoder` and `text_encoder` by their weights and preprocessing."""

    def encode(
        self, engine: Engine, parts: list[Part], towers: Sequence[Tower], work: WorkFolder
    ) -> dict[Tower, EncodedParts]:
        """Encode the images of all pairs, their captions, or both."""

    def describe(self) -> dict[str, Any]:
        """Describe the encoders as they ran, with their precision, for the manifest."""


def load_pool_encoder(config: ScoreConfig) -> PoolEncoder:
    """Load the encoders that the options name, or else the default model."""
    encoder: PoolEncoder = resolve_name(_IMPLEMENTATION)(config)
    return encoder
