"""The encoders that `score` is handed. They share their cache of vectors with `embed`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.encoder import EncodedPart, PoolEncoder
from equipoise.training.embedding.cache import cache_folder
from equipoise.training.embedding.cache_builder import CacheBuilder
from equipoise.training.encoders.encoder import TOWERS
from equipoise.training.encoders.loading import load_encoder


class CachingEncoder(PoolEncoder):
    """Encodes each distinct image and caption once, and then finds its vector in the cache."""

    def __init__(self, config: ScoreConfig) -> None:
        self._config = config
        specs = zip(TOWERS, (config.image_encoder, config.text_encoder), strict=True)
        self._identities = {tower: load_encoder(str(spec), tower).identity for tower, spec in specs}

    def fingerprints(self) -> dict[str, str]:
        return {f"{tower}_encoder": each.fingerprint for tower, each in self._identities.items()}

    def encode(
        self, engine: Engine, parts: list[Part], work: WorkFolder
    ) -> Callable[[], Iterator[EncodedPart]]:
        cache, skipped = cache_folder(self._config.cache, work.out), f"{work.url}/skipped.parquet"
        builder = CacheBuilder(engine, self._config, self._identities, work, skipped, cache)
        listings = builder.fill(parts)
        self._identities = builder.encoders
        return partial(builder.locate, listings)

    def describe(self) -> dict[str, Any]:
        return {f"{tower}_encoder": each.as_json() for tower, each in self._identities.items()}
