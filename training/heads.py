"""The trainable part of a model: a small network on each frozen encoder."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from equipoise.training.recipe import Architecture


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


class Heads(nn.Module):
    def __init__(self, image_width: int, text_width: int, architecture: Architecture) -> None:
        super().__init__()
        self.image = Head(image_width, architecture)
        self.text = Head(text_width, architecture)
