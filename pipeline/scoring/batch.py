"""The interface of a scorer: it is called with a batch of pairs, and returns named columns."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from PIL.Image import Image


class PairBatch(Protocol):
    """The batch of consecutive pairs that a scorer is called with.

    Each attribute has one item for each pair, and `len(batch)` is the number of pairs. Images and
    vectors are read, decoded or encoded only if the scorer uses them. If some pairs then turn out
    to be unusable, the call is interrupted, and the scorer is called again without those pairs.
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
