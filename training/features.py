"""A folder of features, as `embed` writes it."""

import os
from dataclasses import dataclass
from typing import Any

import polars as pl
from torch import Tensor

from equipoise.core.files import storage
from equipoise.core.files.arrow import read_parquet
from equipoise.core.output.folder import Layout
from equipoise.training.encoders.encoder import Identity
from equipoise.training.tensors import read_tensors

FEATURES = Layout(
    command="embed",
    noun="features",
    manifest="features.json",
    version=1,
    files=r"skipped\.parquet|parts/\d{8}\.(parquet|safetensors)|work/(\d{8}\.(parquet|arrow)|plan-.+)",
    preliminary=r"skipped\.parquet|work/.+",
)


@dataclass(frozen=True)
class Features:
    """A finished folder of features, as `embed` and `open_features` return it.

    The pairs are in the order of their shards. They are stored in parts that each fit in memory,
    numbered from 0.

    Attributes:
        url: The folder or URL.
        digest: A hash that changes with the pairs or the encoders, but not with where they are
            kept.
        image_encoder: The name (`spec`) and `fingerprint` of the image encoder.
        text_encoder: The same for the text encoder.
        image_width: The length of an image vector.
        text_width: The length of a text vector.
        part_sizes: The number of pairs in each part.
        counts: The `counts` of its `features.json`.
    """

    url: str
    digest: str
    image_encoder: Identity
    text_encoder: Identity
    image_width: int
    text_width: int
    part_sizes: tuple[int, ...]
    counts: dict[str, int]

    def pairs(self, part: int) -> pl.DataFrame:
        """Read the `source`, `key`, `caption` and `image_id` of each pair in one part.

        Pairs with the same image have the same `image_id`.
        """
        return read_parquet(f"{part_stem(self.url, part)}.parquet")

    def vectors(self, part: int) -> tuple[Tensor, Tensor]:
        """Read the image vectors and the text vectors of one part, with a row for each pair."""
        tensors = read_tensors(f"{part_stem(self.url, part)}.safetensors")
        return tensors["image"], tensors["text"]


def part_stem(folder: str, part: int) -> str:
    return f"{folder}/parts/{part:08d}"


def open_features(location: str | os.PathLike[str]) -> Features:
    """Open a folder of features that `embed` has finished.

    Args:
        location: The folder or URL.

    Raises:
        InputError: If there are no finished features there.
    """
    url = storage.absolute(location)
    manifest: dict[str, Any] = FEATURES.open(url)
    return Features(
        url=url,
        digest=manifest["digest"],
        image_encoder=Identity(**manifest["image_encoder"]),
        text_encoder=Identity(**manifest["text_encoder"]),
        image_width=manifest["image_width"],
        text_width=manifest["text_width"],
        part_sizes=tuple(manifest["part_sizes"]),
        counts=manifest["counts"],
    )
