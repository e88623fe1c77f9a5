"""The training set of each arm, as the number of copies of each pair of the pool."""

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl
import pyarrow as pa
import torch
from numpy.typing import NDArray

from equipoise.core.digest import digest_of
from equipoise.core.files import storage
from equipoise.core.files.arrow import read_parquet
from equipoise.core.progress import log
from equipoise.eval.study.config import RANDOM, Study, in_study
from equipoise.pipeline import CurateConfig, KeywordIndex, curate
from equipoise.training.features import Features
from equipoise.training.tensors import read_tensors, write_tensors

Copies = NDArray[np.int32]

RARE_SHARE = 1 / 3
_PAIR = ["source", "key", "caption"]


def curate_config(
    study: Study, arm: str, out: str, size: int, budget: int = 1, seed: int = 0
) -> CurateConfig:
    """Build the job that curates one arm for one run."""
    grid = study.grid
    with in_study(f"curation.{arm}"):
        return CurateConfig(
            pool=grid.pool,
            out=out,
            no_shards=True,
            overwrite=True,
            seed=seed,
            **grid.reading(),
            **study.options_of(arm, size, budget),
        )


class Subsets:
    """All arms are curated into one folder, in turn, and so share its scan and matches."""

    def __init__(self, study: Study, features: Features, out: str, inputs: str) -> None:
        self.study, self.features, self.out, self.inputs = study, features, out, inputs

    def copies(self, arm: str, size: int, budget: int, seed: int) -> Copies:
        """Return how often each pair is in an arm's training set. It is curated only once."""
        if arm not in self.study.curations:
            return random_copies(sum(self.features.part_sizes), size, seed)
        config = curate_config(self.study, arm, f"{self.out}/curation", size, budget, seed)
        amount = [config.size, config.budget] if config.budget else config.size
        name = digest_of([self.inputs, self.study.curations[arm], amount, seed])
        if not storage.exists(url := f"{self.out}/runs/{name}.safetensors"):
            asked = {" to {:,} pairs": config.size, " for a budget of {:,}": config.budget}
            shown = "".join(phrase.format(value) for phrase, value in asked.items() if value)
            log.info("curating %s%s, seed %d", arm, shown, seed)
            write_tensors(url, {"copies": torch.tensor(self._curated(arm, config))})
        return read_tensors(url)["copies"].numpy().copy()

    def rare(self, captions: Sequence[str]) -> torch.Tensor:
        """The third of the captions whose rarest keyword has the fewest matches in the pool."""
        index, counts = self._keyword_counts
        matches = index.match(pa.array(captions, pa.string())).tocoo()
        rarest = np.full(len(captions), np.inf)
        np.minimum.at(rarest, matches.row, counts[matches.col])
        places = np.argsort(np.argsort(rarest, kind="stable"))
        return torch.from_numpy(places < RARE_SHARE * len(captions))

    @cached_property
    def _keyword_counts(self) -> tuple[KeywordIndex, NDArray[np.int64]]:
        """Keywords that the pool lacks are left out, since no curation can add them."""
        if not storage.exists(url := f"{self.out}/runs/{self.inputs}.parquet"):
            _curate_quietly(curate_config(self.study, RANDOM, f"{self.out}/curation", size=1))
            report = storage.read_bytes(f"{self.out}/curation/report/keywords.parquet")
            storage.write_bytes(url, report)
        found = read_parquet(url, ["keyword", "count"]).filter(pl.col("count") > 0)
        return KeywordIndex(found["keyword"].to_list()), found["count"].to_numpy()

    def _curated(self, arm: str, config: CurateConfig) -> Copies:
        with in_study(f"curation.{arm}"):
            _curate_quietly(config)
        reports = (file.url for file in storage.walk(f"{config.out}/report/samples"))
        samples = pl.concat(read_parquet(url, [*_PAIR, "copies"]) for url in reports)
        chosen = (
            samples.with_columns(pl.col("source").cast(pl.String))
            .group_by(_PAIR)
            .agg(pl.col("copies").sum())
        )
        # A sample may repeat a caption. The copies of such twins all go to the first.
        joined = self._pairs.join(chosen, on=_PAIR, how="left", maintain_order="left")
        copies = joined.select(pl.col("copies").fill_null(0) * pl.struct(_PAIR).is_first_distinct())
        counts: Copies = copies.to_series().to_numpy().astype(np.int32)
        size = int(samples["copies"].sum())
        if lost := size - int(counts.sum()):
            log.warning("%s loses %d of %d pairs, which could not be embedded.", arm, lost, size)
        return counts

    @cached_property
    def _pairs(self) -> pl.DataFrame:
        parts = range(len(self.features.part_sizes))
        return pl.concat(self.features.pairs(part).select(_PAIR) for part in parts)


def _curate_quietly(config: CurateConfig) -> None:
    """A study curates dozens of times, and the time of each stage would drown its progress."""
    level = log.level
    log.setLevel(max(level, logging.WARNING))
    try:
        curate(config)
    finally:
        log.setLevel(level)


def random_copies(pool: int, size: int, seed: int) -> Copies:
    """A plain subset; past the size of the pool, every pair as evenly often as can be."""
    copies = np.full(pool, size // pool, np.int32)
    copies[np.random.default_rng(seed).choice(pool, size % pool, replace=False)] += 1
    return copies
