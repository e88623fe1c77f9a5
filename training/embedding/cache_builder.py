"""Lists a pool's pairs, and encodes into the cache whatever it lacks."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from equipoise.core.errors import InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import log, progress
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.scoring.options import ShardOptions
from equipoise.training.devices import in_job_precision, plan_workers
from equipoise.training.embedding.actors import Chunk, Embedder
from equipoise.training.embedding.cache import VectorCache
from equipoise.training.embedding.listing import PartListing, list_pairs, write_skipped
from equipoise.training.embedding.locations import VectorLocations, image_ids
from equipoise.training.encoders.encoder import TOWERS, Identity, Tower

# The driver finds the distinct images and captions, at about 150 bytes a pair.
MAX_PAIRS = 50_000_000
CHUNK_ITEMS = 1024


class CacheBuilder:
    """Lists a pool's pairs in `work`, and encodes those that the cache lacks.

    If too many pairs cannot be used, it names them in the table at `skipped_url` and stops.
    """

    def __init__(
        self,
        engine: Engine,
        config: ShardOptions,
        encoders: dict[Tower, Identity],
        work: WorkFolder,
        skipped_url: str,
        cache: str,
    ) -> None:
        self.engine, self.config, self.encoders = engine, config, encoders
        self._work, self._skipped_url, self._cache = work, skipped_url, cache
        self.encoded: Counter[str] = Counter()

    @property
    def _caches(self) -> dict[Tower, VectorCache]:
        return {t: VectorCache(self._cache, each.cache_key) for t, each in self.encoders.items()}

    def fill(self, parts: list[Part]) -> list[PartListing]:
        listings = self._list(parts)
        if not parts[0].towers:
            self.encoders = in_job_precision(self.engine, self.config, self.encoders)
            self._encode(listings)
        return listings

    def locate(self, listings: list[PartListing]) -> Iterator[VectorLocations]:
        towers = () if listings[0].part.towers else TOWERS
        contents = {tower: self._caches[tower].contents() for tower in towers}
        for listing in listings:
            rows = listing.usable()
            places = tuple(contents[t].locate(listing.digests[t][rows]) for t in towers)
            ids = image_ids(listing.digests["image"][rows])
            yield VectorLocations(listing.part, listing.url, rows, ids, places)

    def _list(self, parts: list[Part]) -> list[PartListing]:
        jobs = list(enumerate(parts))
        listings, pairs = [], 0
        listed = self.engine.stream("reading pairs", list_pairs, jobs, self._work, total=len(jobs))
        with closing(listed):
            for listing in listed:
                listings.append(listing)
                if (pairs := pairs + len(listing)) > MAX_PAIRS:
                    raise InputError(f"One job embeds at most {MAX_PAIRS:,} pairs.")
        self._check_skipped(listings)
        return listings

    def _encode(self, listings: list[PartListing]) -> None:
        """Fill the cache, note the images that do not decode, and count what was encoded."""
        chunks = [chunk for tower in TOWERS for chunk in self._missing(tower, listings)]
        broken: dict[bytes, str] = {}
        if not chunks:
            return
        workers = plan_workers(self.engine, self.config.device, self.config.workers)
        root = self._caches["image"].root
        self.engine.check_reach([], root)
        total = sum(len(chunk.rows) for chunk in chunks)
        log.info("encoding %s images and captions on %s", f"{total:,}", workers.device)
        allowed = self.config.max_skipped * sum(len(listing) for listing in listings)
        with (
            progress("encoding", total, "item") as advance,
            closing(
                self.engine.on_actors(workers, Embedder, chunks, self.encoders, root, workers)
            ) as finished,
        ):
            for chunk, failures in finished:
                self.encoded[chunk.tower] += len(chunk.rows) - len(failures)
                advance(len(chunk.rows))
                broken |= failures
                if len(broken) > allowed:
                    break
        for listing in listings if broken else ():
            listing.note_broken_images(broken)
        self._check_skipped(listings)

    def _missing(self, tower: Tower, listings: list[PartListing]) -> Iterator[Chunk]:
        """The first occurrence of everything that the cache lacks."""
        usable = [listing.usable() for listing in listings]
        digests = np.concatenate(
            [each.digests[tower][rows] for each, rows in zip(listings, usable, strict=True)]
        )
        distinct, first = np.unique(digests, return_index=True)
        wanted = np.zeros(len(digests), bool)
        wanted[first[~self._caches[tower].contents().holds(distinct)]] = True
        per_part = np.split(wanted, np.cumsum([len(rows) for rows in usable]))
        for listing, rows, is_wanted in zip(listings, usable, per_part, strict=False):
            rows = rows[is_wanted]
            for start in range(0, len(rows), CHUNK_ITEMS):
                yield Chunk(tower, listing.part, listing.url, rows[start : start + CHUNK_ITEMS])

    def _check_skipped(self, listings: list[PartListing]) -> None:
        read = sum(len(listing) for listing in listings)
        skipped = sum(len(listing.problems) for listing in listings)
        if not read:
            raise InputError("The pool holds no samples.")
        if skipped > self.config.max_skipped * read or skipped == read:
            url = self._skipped_url
            source, key, reason = write_skipped(url, listings).row(0)
            raise InputError(
                f"{skipped:,} of {read:,} pairs cannot be used, such as {quote(key)} in {source} "
                f"({reason}). All are named in {url}. Check --caption, or raise --max-skipped."
            )
