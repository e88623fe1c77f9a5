"""The encoders that `score` is handed. They share their cache of vectors with `embed`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import format_bytes, log
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.scoring.config import DEFAULT_MODEL, DEFAULT_MODEL_LICENCE, ScoreConfig
from equipoise.pipeline.scoring.encoder import EncodedParts, PoolEncoder
from equipoise.training.devices import in_job_precision
from equipoise.training.embedding.cache import cache_folder
from equipoise.training.embedding.cache_builder import CacheBuilder
from equipoise.training.encoders.encoder import TOWERS, Tower
from equipoise.training.encoders.loading import bytes_to_download, load_encoders


class CachingEncoder(PoolEncoder):
    """Encodes each distinct image and caption once, and then finds its vector in the cache."""

    def __init__(self, config: ScoreConfig) -> None:
        self._config = config
        specs = config.encoders() or dict.fromkeys(TOWERS, DEFAULT_MODEL)
        if not config.encoders():
            log.info(
                "scoring with the default model, %s (%s licence); --model names another",
                *(DEFAULT_MODEL, DEFAULT_MODEL_LICENCE),
            )
        for spec in dict.fromkeys(specs.values()):
            if size := bytes_to_download(spec):
                log.info("%s is a download of %s, which later jobs reuse", spec, format_bytes(size))
        self._encoders = load_encoders(specs, config.image_size)
        self._identities = {tower: each.identity for tower, each in self._encoders.items()}
        self._has_precision = False

    @property
    def is_one_model(self) -> bool:
        specs = [each.pinned_spec for each in self._identities.values()]
        return specs == specs[:1] * len(TOWERS)

    def fingerprints(self) -> dict[str, str]:
        return {f"{tower}_encoder": each.fingerprint for tower, each in self._identities.items()}

    def encode(
        self, engine: Engine, parts: list[Part], towers: Sequence[Tower], work: WorkFolder
    ) -> dict[Tower, EncodedParts]:
        cache, skipped = cache_folder(self._config.cache, work.out), f"{work.url}/skipped.parquet"
        if not self._has_precision:
            self._identities = in_job_precision(engine, self._config, self._identities)
            self._has_precision = True
        identities = {tower: self._identities[tower] for tower in towers}
        builder = CacheBuilder(
            engine, self._config, identities, work, skipped, cache, self._encoders
        )
        listings = builder.fill(parts, has_precision=True)
        return {tower: partial(builder.locate, listings, [tower]) for tower in towers}

    def describe(self) -> dict[str, Any]:
        return {f"{tower}_encoder": each.as_json() for tower, each in self._identities.items()}
