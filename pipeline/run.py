"""A finished run, for reading."""

import io
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from equipoise.core.files import arrow, remote, storage
from equipoise.pipeline import layout

MARGINALS_SCHEMA = pl.Schema(
    {
        "column": pl.String,
        "value": pl.String,
        "count": pl.Int64,
        "observed": pl.Float64,
        "target": pl.Float64,
        "curated_count": pl.Int64,
        "curated": pl.Float64,
    }
)
LANGUAGES_SCHEMA = pl.Schema(
    {
        "language": pl.String(),
        **dict.fromkeys(("pairs", "matched", "written", "keywords", "threshold"), pl.Int64()),
        **dict.fromkeys(("pool_distance", "curated_distance"), pl.Float64()),
    }
)


@dataclass(frozen=True)
class Run:
    """A finished run of `curate`. Get one from `curate` or `open_run`.

    Its tables are polars frames, and each is read when you ask for it.

    Attributes:
        path: The run's folder or URL.
        manifest: The contents of its `run.json`.
    """

    path: str
    manifest: dict[str, Any] = field(repr=False)

    @property
    def counts(self) -> dict[str, Any]:
        """How many pairs reached each stage.

        `read` counts all pairs, `matched` those with a keyword, and `selected` those with at least
        one copy in the output. `written` counts the copies. `dropped` maps each reason for leaving
        a pair out to its count.
        """
        return dict(self.manifest["counts"])

    @property
    def options(self) -> dict[str, Any]:
        """The options that the run was made with, by field name."""
        return dict(self.manifest["options"])

    @property
    def shards(self) -> list[str]:
        """The paths or URLs of the WebDataset shards, in order."""
        numbers = range(self.manifest["outputs"]["shards"])
        return [f"{self.path}/{layout.shard_file(number)}" for number in numbers]

    def keywords(self) -> pl.DataFrame:
        """Read a row for each keyword, with its share in the pool, the target and the output."""
        return self._table(layout.KEYWORDS)

    def rounds(self) -> pl.DataFrame:
        """Read a row for each balancing step, with the distances from the target after it."""
        return self._table(layout.ROUNDS)

    def marginals(self) -> pl.DataFrame:
        """Read a row for each value of each column of `--balance-on`.

        It has the value's share in the pool, in the target and in the output. The table is empty if
        the run did not use that option. The marginals of keywords are in `keywords`.
        """
        if self.manifest["format_version"] < 2:
            return pl.DataFrame(schema=MARGINALS_SCHEMA)
        return self._table(layout.MARGINALS)

    def languages(self) -> pl.DataFrame:
        """Return a row for each language under `--language`, with the largest first."""
        return pl.DataFrame(self.manifest.get("languages"), LANGUAGES_SCHEMA)

    def losses(self) -> pl.DataFrame:
        """Read the `source` and the `problem` of the damage that `--skip-bad` skipped."""
        return self._table(layout.LOSSES)

    def samples(self) -> pl.LazyFrame:
        """Scan a row for each pair that was read, in pool order.

        A row has the pair's `source` file, `key`, `caption`, `keywords`, `weight` and number of
        `copies`, and in `dropped` the reason if it was left out. The frame is lazy, because it is
        as long as the pool.
        """
        numbers = range(self.manifest["outputs"]["samples"])
        urls = [f"{self.path}/{layout.samples_file(number)}" for number in numbers]
        if not storage.is_remote(self.path):
            return pl.scan_parquet(urls, glob=False)
        import pyarrow.dataset

        # Through fsspec, so that the endpoint and credentials are those that wrote the run.
        store = remote.filesystem(self.path)
        paths = [store._strip_protocol(url) for url in urls]
        return pl.scan_pyarrow_dataset(pyarrow.dataset.dataset(paths, filesystem=store))

    def subset(self) -> NDArray[np.void] | None:
        """Read the written samples' uids in DataComp's format, with one entry for each copy.

        It returns None if the samples have no such uids.
        """
        if not self.manifest["subset"]:
            return None
        raw = storage.read_bytes(f"{self.path}/{layout.SUBSET}")
        return np.asarray(np.load(io.BytesIO(raw), allow_pickle=False))

    def _table(self, name: str) -> pl.DataFrame:
        return arrow.read_parquet(f"{self.path}/{name}")


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a run that `curate` has finished.

    Args:
        path: The run's folder or URL.

    Raises:
        InputError: If there is no finished run there, or its format is newer than this version.
    """
    folder = storage.absolute(path)
    return Run(folder, layout.RUN.open(folder))
