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
    """Pairs in the order of their shards, cut into parts that each fit in memory."""

    url: str
    # Changes with the pairs or the encoders, but not with the place where either is kept.
    digest: str
    image_encoder: Identity
    text_encoder: Identity
    image_width: int
    text_width: int
    part_sizes: tuple[int, ...]
    counts: dict[str, int]

    def pairs(self, part: int) -> pl.DataFrame:
        """`source`, `key` and `caption` of each pair, and `image_id`, equal for equal images."""
        return read_parquet(f"{part_stem(self.url, part)}.parquet")

    def vectors(self, part: int) -> tuple[Tensor, Tensor]:
        """The image and the text features, a row for each pair."""
        tensors = read_tensors(f"{part_stem(self.url, part)}.safetensors")
        return tensors["image"], tensors["text"]


def part_stem(folder: str, part: int) -> str:
    return f"{folder}/parts/{part:08d}"


def open_features(location: str | os.PathLike[str]) -> Features:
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
