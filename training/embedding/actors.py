"""The second stage: a pool of actors encodes what the cache lacks."""

from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
from numpy.typing import NDArray

from equipoise.pipeline.errors import InputError, JobError
from equipoise.pipeline.formats.storage import FileInfo
from equipoise.training.embedding.cache import VectorCache, digests_of
from equipoise.training.embedding.encoding import encode_images, encode_texts
from equipoise.training.encoders.encoder import Encoder, Identity, Tower
from equipoise.training.encoders.loading import reload_encoder
from equipoise.training.machines import Crew, reuse_freed_memory
from equipoise.training.shards import read_spans
from equipoise.training.tables import read_table

MAX_DEATHS_PER_ACTOR = 5


@dataclass(frozen=True)
class Chunk:
    """Rows of one shard's listing, whose images or captions become one segment of the cache."""

    tower: Tower
    shard: FileInfo
    listing: str
    rows: NDArray[np.intp]


class Embedder:
    def __init__(self, identities: dict[Tower, Identity], cache: str, crew: Crew) -> None:
        reuse_freed_memory()
        self.identities, self.cache, self.crew = identities, cache, crew
        self._loaded: dict[Tower, Encoder] = {}

    def encode(self, chunk: Chunk | None) -> dict[bytes, str]:
        """Add a chunk to the cache; return why each image that does not decode fails, by digest."""
        if chunk is None:
            return {}
        identity, table = self.identities[chunk.tower], read_table(chunk.listing)[chunk.rows]
        if chunk.tower not in self._loaded:
            self._loaded[chunk.tower] = reload_encoder(identity, chunk.tower)
        encoder, cache = self._loaded[chunk.tower], VectorCache(self.cache, identity.fingerprint)
        if chunk.tower == "text":
            texts = table["caption"].to_list()
            vectors = encode_texts(encoder, texts, self.crew.device)
            cache.add(digests_of(text.encode() for text in texts), vectors)
            return {}
        images = list(read_spans(chunk.shard, table.select("offset", "size").rows()))
        digests = digests_of(images)
        if digests.tolist() != table["image"].to_list():
            raise InputError(
                f"{chunk.shard.url} changed while it was read. Run again with --overwrite."
            )
        encoded = encode_images(encoder, images, self.crew.device, max(1, int(self.crew.cpus)))
        cache.add(np.delete(digests, list(encoded.failures)), encoded.vectors)
        return {bytes(digests[row]): reason for row, reason in encoded.failures.items()}


def encode_chunks(
    chunks: Sequence[Chunk], identities: dict[Tower, Identity], cache: str, crew: Crew
) -> Generator[tuple[Chunk, dict[bytes, str]], None, None]:
    """Each chunk with its failures, as it finishes. A dead actor's chunk goes to another."""
    actor_class: Any = ray.remote(num_cpus=crew.cpus, num_gpus=crew.gpus)(Embedder)
    waiting, unfinished = deque(chunks), len(chunks)
    running: dict[Any, tuple[Any, Chunk | None]] = {}
    actors: list[Any] = []

    def start_actor() -> None:
        actors.append(actor_class.remote(identities, cache, crew))
        # Only an actor that has answered gets work, since the cluster may never place it.
        running[actors[-1].encode.remote(None)] = actors[-1], None

    try:
        for _ in range(min(crew.size, len(chunks))):
            start_actor()
        while unfinished:
            (answer,), _ = ray.wait(list(running))
            actor, chunk = running.pop(answer)
            try:
                failures = ray.get(answer)
            except ray.exceptions.RayActorError as error:
                if len(actors) > crew.size * MAX_DEATHS_PER_ACTOR:
                    raise JobError(
                        f"Encoders keep dying. The same command resumes.\n{error}"
                    ) from error
                waiting.extend([chunk] if chunk else [])
                start_actor()
                continue
            if waiting:
                following = waiting.popleft()
                running[actor.encode.remote(following)] = actor, following
            else:
                ray.kill(actor)
            if chunk:
                unfinished -= 1
                yield chunk, failures
    finally:
        for actor in actors:
            ray.kill(actor)
