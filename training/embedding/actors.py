"""The second stage: a pool of actors encodes what the cache lacks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from equipoise.core.errors import InputError
from equipoise.core.execution.workers import Workers, reuse_freed_memory
from equipoise.core.files.arrow import read_table
from equipoise.pipeline.pools.part import Part
from equipoise.training.embedding.cache import VectorCache, digests_of
from equipoise.training.embedding.encoding import encode_images, encode_texts
from equipoise.training.encoders.encoder import Encoder, Identity, Tower
from equipoise.training.encoders.loading import reload_encoder


@dataclass(frozen=True)
class Chunk:
    """Rows of one listing, whose images or captions become one segment of the cache."""

    tower: Tower
    part: Part
    listing: str
    rows: NDArray[np.intp]


class Embedder:
    def __init__(self, identities: dict[Tower, Identity], cache: str, workers: Workers) -> None:
        reuse_freed_memory()
        self.identities, self.cache, self.workers = identities, cache, workers
        self._loaded: dict[Tower, Encoder] = {}

    def run(self, chunk: Chunk) -> dict[bytes, str]:
        """Add a chunk to the cache; return why each image that does not decode fails, by digest."""
        identity, table = self.identities[chunk.tower], read_table(chunk.listing).take(chunk.rows)
        if chunk.tower not in self._loaded:
            self._loaded[chunk.tower] = reload_encoder(identity, chunk.tower)
        encoder, cache = self._loaded[chunk.tower], VectorCache(self.cache, identity.cache_key)
        if chunk.tower == "text":
            texts = table["caption"].to_pylist()
            vectors = encode_texts(encoder, texts, self.workers.device)
            cache.add(digests_of(text.encode() for text in texts), vectors)
            return {}
        images = list(chunk.part.images(table))
        digests = digests_of(images)
        if digests.tolist() != table["image"].to_pylist():
            raise InputError(
                f"{table['source'][0]} changed while it was read. Run again with --overwrite."
            )
        encoded = encode_images(
            encoder, images, self.workers.device, max(1, int(self.workers.cpus))
        )
        cache.add(np.delete(digests, list(encoded.failures)), encoded.vectors)
        return {bytes(digests[row]): reason for row, reason in encoded.failures.items()}
