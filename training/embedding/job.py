"""`equipoise embed`."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError, quote
from equipoise.core.execution.start import start_ray
from equipoise.core.files import storage
from equipoise.core.progress import log, progress
from equipoise.pipeline.pools import find_shards
from equipoise.training.config import EmbedConfig
from equipoise.training.embedding.actors import Chunk, Embedder
from equipoise.training.embedding.cache import VectorCache, cache_folder
from equipoise.training.embedding.listing import Listing, list_pairs, write_skipped
from equipoise.training.embedding.parts import MAX_PART_PAIRS, Part, image_ids, write_part
from equipoise.training.encoders.encoder import TOWERS, Tower
from equipoise.training.encoders.loading import load_encoder
from equipoise.training.features import FEATURES, Features, open_features, part_stem

# The driver finds the distinct images and captions, at about 150 bytes a pair.
MAX_PAIRS = 50_000_000
CHUNK_ITEMS = 1024


def embed(config: EmbedConfig) -> Features:
    """Encode the pairs of some shards. Run again, it resumes."""
    return Embedding(config).run()


class Embedding:
    def __init__(self, config: EmbedConfig) -> None:
        self.config, self.out = config, storage.absolute(config.out)
        self.shards = find_shards(config.shards)
        specs = config.image_encoder, config.text_encoder
        self.encoders = {
            t: load_encoder(spec, t).identity for t, spec in zip(TOWERS, specs, strict=True)
        }
        self.identity: dict[str, Any] = {
            "shards": digest_of([asdict(shard) for shard in self.shards]),
            "caption": config.caption,
            **{f"{tower}_encoder": each.fingerprint for tower, each in self.encoders.items()},
        }

    def run(self) -> Features:
        with FEATURES.claim(self.out, self.identity, self.config.overwrite) as folder:
            if not folder.is_finished:
                with start_ray(self.config.address) as self.engine:
                    self.engine.check_reach([self.shards[0].url, self.shards[-1].url], self.out)
                    listings = self._list()
                    folder.finish(self._write(listings, self._encode(listings)))
            folder.remove_work()
        return open_features(self.out)

    def _cache(self, tower: Tower) -> VectorCache:
        root = cache_folder(self.config.cache, self.out)
        return VectorCache(root, self.encoders[tower].fingerprint)

    def _list(self) -> list[Listing]:
        jobs = [(each, f"{self.out}/work/{n:08d}.parquet") for n, each in enumerate(self.shards)]
        listings, pairs = [], 0
        listed = self.engine.stream(
            "reading shards", list_pairs, jobs, self.config.caption, total=len(jobs)
        )
        with closing(listed):
            for listing in listed:
                listings.append(listing)
                if (pairs := pairs + len(listing)) > MAX_PAIRS:
                    raise InputError(f"One features folder holds at most {MAX_PAIRS:,} pairs.")
        self._check_skipped(listings)
        return listings

    def _encode(self, listings: list[Listing]) -> Counter[str]:
        """Fill the cache, note the images that do not decode, and count what was encoded."""
        chunks = [chunk for tower in TOWERS for chunk in self._missing(tower, listings)]
        encoded: Counter[str] = Counter()
        broken: dict[bytes, str] = {}
        if not chunks:
            return encoded
        workers = self.engine.plan_workers(self.config.device, self.config.workers)
        root = self._cache("image").root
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
                encoded[chunk.tower] += len(chunk.rows) - len(failures)
                advance(len(chunk.rows))
                broken |= failures
                if len(broken) > allowed:
                    break
        for listing in listings if broken else ():
            listing.note_broken_images(broken)
        self._check_skipped(listings)
        return encoded

    def _missing(self, tower: Tower, listings: list[Listing]) -> Iterator[Chunk]:
        """The first occurrence of everything that the cache lacks."""
        usable = [listing.usable() for listing in listings]
        digests = np.concatenate(
            [each.digests[tower][rows] for each, rows in zip(listings, usable, strict=True)]
        )
        distinct, first = np.unique(digests, return_index=True)
        wanted = np.zeros(len(digests), bool)
        wanted[first[~self._cache(tower).contents().holds(distinct)]] = True
        per_shard = np.split(wanted, np.cumsum([len(rows) for rows in usable]))
        for listing, rows, is_wanted in zip(listings, usable, per_shard, strict=False):
            rows = rows[is_wanted]
            for start in range(0, len(rows), CHUNK_ITEMS):
                yield Chunk(tower, listing.shard, listing.url, rows[start : start + CHUNK_ITEMS])

    def _check_skipped(self, listings: list[Listing]) -> None:
        read = sum(len(listing) for listing in listings)
        skipped = sum(len(listing.problems) for listing in listings)
        if not read:
            raise InputError(f"{self.shards[0].url}: the shards hold no samples.")
        if skipped > self.config.max_skipped * read or skipped == read:
            url = f"{self.out}/skipped.parquet"
            source, key, reason = write_skipped(url, listings).row(0)
            raise InputError(
                f"{skipped:,} of {read:,} pairs cannot be used, such as {quote(key)} in {source} "
                f"({reason}). All are named in {url}. Check --caption, or raise --max-skipped."
            )

    def _write(self, listings: list[Listing], encoded: Counter[str]) -> dict[str, Any]:
        contents = {tower: self._cache(tower).contents() for tower in TOWERS}
        parts = [
            (listing, rows)
            for listing in listings
            if len(usable := listing.usable())
            for rows in np.array_split(usable, -(-len(usable) // MAX_PART_PAIRS))
        ]
        digest = hashlib.sha256(
            "".join(each.fingerprint for each in self.encoders.values()).encode()
        )

        def call(number: int, listing: Listing, rows: Any) -> Part:
            digests = {tower: listing.digests[tower][rows] for tower in TOWERS}
            digest.update(b"%d" % len(rows) + b"".join(each.tobytes() for each in digests.values()))
            places = {tower: contents[tower].locate(digests[tower]) for tower in TOWERS}
            ids = image_ids(digests["image"])
            stem = part_stem(self.out, number)
            return Part(stem, listing.shard.url, listing.url, rows, ids, places)

        calls = (call(number, *part) for number, part in enumerate(parts))
        list(self.engine.stream("writing features", write_part, calls, total=len(parts)))
        skipped = write_skipped(url := f"{self.out}/skipped.parquet", listings)
        if len(skipped):
            log.warning("%s pairs were skipped; %s names them.", f"{len(skipped):,}", url)
        sizes = [len(rows) for _, rows in parts]
        return {
            "digest": digest.hexdigest()[:32],
            **{f"{tower}_encoder": asdict(self.encoders[tower]) for tower in TOWERS},
            **{f"{tower}_width": contents[tower].places.width for tower in TOWERS},
            "part_sizes": sizes,
            "counts": {
                "read": sum(sizes) + len(skipped),
                "pairs": sum(sizes),
                "skipped": len(skipped),
                **{f"{tower}s_encoded": encoded[tower] for tower in TOWERS},
            },
        }
