"""The trainable part of a model: a small network on each frozen encoder."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from equipoise.training.recipe import Architecture

# Small, so that a word which training has hardly seen adds little noise to a caption.
_FIRST_SPREAD = 0.005


class Head(nn.Module):
    """Features to embeddings of unit length."""

    def __init__(self, width: int, architecture: Architecture) -> None:
        super().__init__()
        self.centre = nn.Buffer(torch.zeros(width))
        self.spread = nn.Buffer(torch.ones(width))
        widths = (width, *architecture.hidden, architecture.dimensions)
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))

    def standardise(self, sample: Tensor) -> None:
        spread = sample.std(0, correction=0)
        self.centre.copy_(sample.mean(0))
        # A feature that hardly moves in the sample must not explode when it does move.
        self.spread.copy_(spread.clamp(min=float(spread.square().mean().sqrt()) or 1.0))

    def forward(self, features: Tensor, dropout: Tensor | None = None) -> Tensor:
        """`dropout` multiplies the features, once they are standardised."""
        values = (features - self.centre) / self.spread
        values = values if dropout is None else values * dropout
        for depth, layer in enumerate(self.layers):
            values = layer(values.relu() if depth else values)
        return functional.normalize(values, dim=-1)


class WordHead(nn.Module):
    """Word ids to embeddings of unit length: the sum of a vector for each word that it knows."""

    def __init__(self, vocabulary: Sequence[int], dimensions: int) -> None:
        super().__init__()
        self.vocabulary = nn.Buffer(torch.tensor(vocabulary, dtype=torch.int64))
        self.vectors = nn.Parameter(torch.empty(len(vocabulary), dimensions))
        # Gives a direction to a text with no known word.
        self.bias = nn.Parameter(torch.empty(dimensions))

    def initialise(self, generator: torch.Generator) -> None:
        """Draw the first vectors."""
        for each in self.parameters():
            nn.init.normal_(each, std=_FIRST_SPREAD, generator=generator)

    def forward(self, ids: Tensor, dropout: Tensor | None = None) -> Tensor:
        """A word is left out where `dropout` is 0."""
        texts, places = (ids if dropout is None else ids * dropout).nonzero(as_tuple=True)
        words = ids[texts, places].long()
        rows = torch.searchsorted(self.vocabulary, words).clamp(max=len(self.vocabulary) - 1)
        is_known = self.vocabulary[rows] == words
        vectors = functional.embedding(rows[is_known], self.vectors)
        sums = self.bias.repeat(len(ids), 1).index_add(0, texts[is_known], vectors)
        return functional.normalize(sums, dim=-1)


class Heads(nn.Module):
    """The head of each tower. Given a `vocabulary`, the text head takes word ids."""

    def __init__(
        self,
        image_width: int,
        text_width: int,
        architecture: Architecture,
        vocabulary: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.image = Head(image_width, architecture)
        self.text: Head | WordHead = (
            WordHead(vocabulary, architecture.dimensions)
            if vocabulary
            else Head(text_width, architecture)
        )
