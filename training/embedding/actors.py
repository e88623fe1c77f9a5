"""The second stage: a pool of actors encodes what the cache lacks."""

import socket
import threading
import time
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from equipoise.core.errors import InputError
from equipoise.core.execution.workers import Workers, reuse_freed_memory
from equipoise.core.files.arrow import read_table
from equipoise.core.progress import log
from equipoise.training.embedding.cache import Digests, VectorCache, digests_of
from equipoise.training.embedding.chunks import Chunk, ChunkResult
from equipoise.training.embedding.encoding import encode_images, encode_texts
from equipoise.training.encoders.encoder import Encoder, Identity, Tower
from equipoise.training.encoders.loading import in_precision, reload_encoder
from equipoise.training.encoders.tuning import best_precision


class Embedder:
    """Encodes chunks into the cache. Threads may share one, and with it the encoders' weights.

    Only `turns` chunks are encoded at once. The others are read, decoded or written meanwhile.
    An encoder that is not `at_hand` is loaded when it is first needed.
    """

    def __init__(
        self,
        identities: dict[Tower, Identity],
        cache: str,
        workers: Workers,
        turns: int = 1,
        at_hand: dict[Tower, Encoder] | None = None,
    ) -> None:
        reuse_freed_memory()
        self._turns = threading.Semaphore(turns)
        self._at_hand = at_hand or {}
        self.identities, self.cache, self.workers = identities, cache, workers
        self._loaded: dict[Tower, Encoder] = {}
        self._loading = threading.Lock()
        # The precision is fixed by now, since it is part of the cache's key.
        precisions = {each.precision for each in identities.values()}
        if "bfloat16" in precisions and (best := best_precision(workers.device)) != "bfloat16":
            log.warning(
                "%s has no bfloat16, so it encodes slowly. --precision %s suits it.",
                *(socket.gethostname(), best),
            )

    def run(self, chunk: Chunk) -> ChunkResult:
        """Add the vectors of a chunk to the cache, as one segment."""
        encoder = self._encoder(chunk.tower)
        cache = VectorCache(self.cache, self.identities[chunk.tower].cache_key)
        failures: dict[bytes, str] = {}
        started, timed = time.monotonic(), _TimedTurn(self._turns)
        turn = timed if self.workers.in_flight > 1 else None
        if chunk.tower == "text":
            texts = _read_captions(chunk)
            digests = digests_of(text.encode() for text in texts)
            read = time.monotonic()
            vectors = encode_texts(encoder, texts, self.workers.device, turn=turn)
        else:
            images, digests = _read_images(chunk)
            read = time.monotonic()
            decoders = max(1, int(self.workers.cpus))
            encoded = encode_images(encoder, images, self.workers.device, decoders, turn=turn)
            failures = {bytes(digests[row]): why for row, why in encoded.failures.items()}
            digests, vectors = np.delete(digests, list(encoded.failures)), encoded.vectors
        result = ChunkResult(read - started, time.monotonic() - read - timed.waited, failures)
        cache.add(digests, vectors)
        return result

    def _encoder(self, tower: Tower) -> Encoder:
        with self._loading:
            if tower not in self._loaded:
                identity = self.identities[tower]
                encoder = self._at_hand.get(tower) or reload_encoder(identity, tower)
                encoder = in_precision(encoder, identity.precision)
                self._loaded[tower] = (
                    _with_locked_tokenizer(encoder) if tower == "text" else encoder
                )
            return self._loaded[tower]


@dataclass
class _TimedTurn:
    """Holds one of the turns, and notes how many seconds it waited for that."""

    turns: threading.Semaphore
    waited: float = 0.0

    def __enter__(self) -> None:
        asked = time.monotonic()
        self.turns.acquire()
        self.waited += time.monotonic() - asked

    def __exit__(self, *_: object) -> None:
        self.turns.release()


def _with_locked_tokenizer(encoder: Encoder) -> Encoder:
    """Let one thread at a time tokenize, since a tokenizer changes its own settings as it runs."""
    lock = threading.Lock()

    def prepare(texts: list[str]) -> Tensor:
        with lock:
            return encoder.prepare(texts)

    return replace(encoder, prepare=prepare)


def _read_captions(chunk: Chunk) -> list[str]:
    captions = read_table(chunk.listing, ["caption"])["caption"].take(chunk.block).to_pylist()
    return sorted(captions, key=len)[chunk.span.start : chunk.span.stop]


def _read_images(chunk: Chunk) -> tuple[list[bytes], Digests]:
    table = read_table(chunk.listing).take(chunk.block[chunk.span])
    images = list(chunk.part.images(table))
    digests = digests_of(images)
    if digests.tolist() != table["image"].to_pylist():
        raise InputError(
            f"{table['source'][0]} changed while it was read. Run again with --overwrite."
        )
    return images, digests
