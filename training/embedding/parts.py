"""The last phase of embedding: copy each pair's vectors into the features folder."""

import os

import numpy as np
import polars as pl
import safetensors.numpy
from numpy.typing import NDArray

from equipoise.core.files import arrow, storage
from equipoise.core.output.work import WorkFolder
from equipoise.training.embedding.locations import VectorLocations

_MAX_PART_PAIRS = 16_384


def cut_into_parts(pairs: int) -> list[NDArray[np.intp]]:
    """Split the rows of this many pairs among files of a bounded size."""
    return np.array_split(np.arange(pairs), -(-pairs // _MAX_PART_PAIRS)) if pairs else []


def write_parts(job: tuple[VectorLocations, list[str]], work: WorkFolder) -> None:
    """A task."""
    located, stems = job
    files = [f"{stem}.{kind}" for stem in stems for kind in ("safetensors", "parquet")]
    work.commit(f"parts-{os.path.basename(stems[0])}", lambda: _write(located, stems), files)


def _write(located: VectorLocations, stems: list[str]) -> None:
    table = pl.DataFrame(arrow.read_table(located.listing).select(["source", "key", "caption"]))
    groups = cut_into_parts(len(located.rows))
    for stem, group, (images, texts) in zip(stems, groups, located.vectors(groups), strict=True):
        content = safetensors.numpy.save({"image": images, "text": texts})
        storage.write_bytes(f"{stem}.safetensors", content)
        pairs = table[located.rows[group]].with_columns(image_id=located.image_ids[group])
        arrow.write_parquet(f"{stem}.parquet", pairs)
