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
    """A run folder. `manifest` is its `run.json`; tables are read when asked for."""

    path: str
    manifest: dict[str, Any] = field(repr=False)

    @property
    def counts(self) -> dict[str, Any]:
        """`read`, `matched`, `selected`, `written`, and `dropped` by reason."""
        return dict(self.manifest["counts"])

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.manifest["options"])

    @property
    def shards(self) -> list[str]:
        numbers = range(self.manifest["outputs"]["shards"])
        return [f"{self.path}/{layout.shard_file(number)}" for number in numbers]

    def keywords(self) -> pl.DataFrame:
        return self._table(layout.KEYWORDS)

    def rounds(self) -> pl.DataFrame:
        return self._table(layout.ROUNDS)

    def marginals(self) -> pl.DataFrame:
        """A row for each value of each column of `--balance-on`."""
        if self.manifest["format_version"] < 2:
            return pl.DataFrame(schema=MARGINALS_SCHEMA)
        return self._table(layout.MARGINALS)

    def languages(self) -> pl.DataFrame:
        """A row for each language under `--language`, largest first."""
        return pl.DataFrame(self.manifest.get("languages"), LANGUAGES_SCHEMA)

    def losses(self) -> pl.DataFrame:
        """What `--skip-bad` passed over."""
        return self._table(layout.LOSSES)

    def samples(self) -> pl.LazyFrame:
        """One row per pair read, in pool order. Lazy, since it is as long as the pool."""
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
        """DataComp's array of uids, or None if the samples have none."""
        if not self.manifest["subset"]:
            return None
        raw = storage.read_bytes(f"{self.path}/{layout.SUBSET}")
        return np.asarray(np.load(io.BytesIO(raw), allow_pickle=False))

    def _table(self, name: str) -> pl.DataFrame:
        return arrow.read_parquet(f"{self.path}/{name}")


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a finished run folder, by path or URL."""
    folder = storage.absolute(path)
    return Run(folder, layout.RUN.open(folder))
