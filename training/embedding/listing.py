"""The first stage: list each shard's pairs, with the digests of their images and captions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from equipoise.core.files import storage
from equipoise.core.files.arrow import read_parquet, write_parquet
from equipoise.core.files.storage import FileInfo
from equipoise.pipeline.pools import list_samples, read_spans
from equipoise.training.embedding.cache import DIGEST, Digests, digests_of

_COLUMNS = {
    "key": pl.String,
    "caption": pl.String,
    "image": pl.Binary,
    "offset": pl.Int64,
    "size": pl.Int64,
    "problem": pl.String,
}


@dataclass(frozen=True)
class Listing:
    """What the driver knows of a shard. The table at `url` has the rest, a row for each pair."""

    shard: FileInfo
    url: str
    # By tower: of each row's image, and of its text.
    digests: dict[str, Digests]
    # Why a row gives no pair.
    problems: dict[int, str]

    def __len__(self) -> int:
        return len(self.digests["image"])

    def usable(self) -> NDArray[np.intp]:
        return np.delete(np.arange(len(self)), list(self.problems))

    def note_broken_images(self, reasons: dict[bytes, str]) -> None:
        for row, digest in enumerate(self.digests["image"].tolist()):
            if digest in reasons:
                self.problems[row] = f"image does not decode: {reasons[digest]}"


def list_pairs(job: tuple[FileInfo, str], caption_field: str | None) -> Listing:
    """A Ray task. A table that an interrupted job has left is used as it is."""
    shard, url = job
    if not storage.exists(url):
        rows = list(_rows(shard, caption_field))
        write_parquet(url, pl.DataFrame(rows, schema=_COLUMNS, orient="row"))
    table = read_parquet(url)
    images = np.array(table["image"].to_list(), DIGEST)
    texts = digests_of(caption.encode() for caption in table["caption"])
    problems = {row: problem for row, problem in enumerate(table["problem"]) if problem}
    return Listing(shard, url, {"image": images, "text": texts}, problems)


def write_skipped(url: str, listings: list[Listing]) -> pl.DataFrame:
    rows = []
    for listing in (each for each in listings if each.problems):
        keys = read_parquet(listing.url, ["key"])["key"]
        rows += [
            (listing.shard.url, keys[row], why) for row, why in sorted(listing.problems.items())
        ]
    table = pl.DataFrame(rows, dict.fromkeys(("source", "key", "reason"), pl.String), orient="row")
    write_parquet(url, table)
    return table


def _rows(shard: FileInfo, caption_field: str | None) -> Iterator[tuple[Any, ...]]:
    samples = list_samples(shard, caption_field)
    spans = [sample.image for sample in samples if not sample.problem]
    digests = iter(digests_of(read_spans(shard, spans)))
    for sample in samples:
        image = (b"", 0, 0) if sample.problem else (bytes(next(digests)), *sample.image)
        for caption in sample.captions:
            blank = None if caption and caption.strip() else "empty caption"
            yield sample.key, caption or "", *image, sample.problem or blank
