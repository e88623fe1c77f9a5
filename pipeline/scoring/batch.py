"""The interface of a scorer: it is called with a batch of pairs, and returns named columns."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from PIL.Image import Image


class PairBatch(Protocol):
    """Some consecutive pairs of a pool. Each attribute has one item for each pair.

    An attribute is read, decoded or embedded only if a scorer uses it. If some pairs then turn out
    to be unusable, the call is ended and the scorer is called again without them.
    """

    def __len__(self) -> int: ...

    @property
    def keys(self) -> list[str]:
        """The key of each pair's sample."""

    @property
    def captions(self) -> list[str]:
        """The captions."""

    @property
    def images(self) -> "list[Image]":
        """The images, upright and in RGB."""

    @property
    def image_vectors(self) -> "NDArray[np.float32]":
        """The vectors of the images, one to a row, scaled to length 1."""

    @property
    def text_vectors(self) -> "NDArray[np.float32]":
        """The vectors of the captions, one to a row, scaled to length 1."""


# Gives, by the name of each column, a number, text or truth value for each pair.
Scorer = Callable[[PairBatch], Mapping[str, Any]]
