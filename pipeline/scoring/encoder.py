"""What `score` needs of the encoders that turn a pool's images and captions into vectors.

Running a model needs torch, which nothing in `pipeline` imports. So `training` implements this
interface, and its implementation is loaded only for a job that has something to encode.
"""

from collections.abc import Callable, Iterator
from pkgutil import resolve_name
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.config import ScoreConfig

_IMPLEMENTATION = "equipoise.training.embedding.scoring:CachingEncoder"


class EncodedPart(Protocol):
    """A part of the pool whose pairs have been encoded."""

    @property
    def listing(self) -> str:
        """The URL of a table with the `uid`, `key` and `problem` of each of its pairs."""

    @property
    def rows(self) -> NDArray[np.intp]:
        """The rows of that table that have vectors."""

    @property
    def image_ids(self) -> NDArray[np.int64]:
        """A number for each of `rows`, which is equal for equal images."""

    def vectors(self, groups: list[NDArray[np.intp]]) -> Iterator[tuple[Vectors, ...]]:
        """Yield the image vectors and the text vectors of each group of positions in `rows`."""


class PoolEncoder(Protocol):
    """An image encoder and a text encoder."""

    @property
    def is_one_model(self) -> bool:
        """Whether they are the two towers of one model, whose vectors share a space."""

    def fingerprints(self) -> dict[str, str]:
        """Identify `image_encoder` and `text_encoder` by their weights and preprocessing."""

    def encode(
        self, engine: Engine, parts: list[Part], work: WorkFolder
    ) -> Callable[[], Iterator[EncodedPart]]:
        """Encode all pairs, and return a function that goes through the encoded parts in order."""

    def describe(self) -> dict[str, Any]:
        """Describe the two encoders as they ran, with their precision, for the manifest."""


def load_pool_encoder(config: ScoreConfig) -> PoolEncoder:
    """Load the encoders that the options name, or else the default model."""
    encoder: PoolEncoder = resolve_name(_IMPLEMENTATION)(config)
    return encoder
