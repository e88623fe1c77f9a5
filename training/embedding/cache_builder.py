"""Lists a pool's pairs, and encodes into the cache whatever it lacks."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import takewhile

import numpy as np

from equipoise.core.errors import InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.output.work import WorkFolder
from equipoise.core.pictures import CRASHED
from equipoise.core.progress import format_duration, log, progress
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.scoring.options import ShardOptions
from equipoise.training.devices import (
    in_job_precision,
    one_core_per_task,
    plan_workers,
    start_torch_engine,
)
from equipoise.training.embedding.actors import Embedder
from equipoise.training.embedding.cache import VectorCache
from equipoise.training.embedding.chunks import IN_FLIGHT, Chunk, ChunkResult, ChunkSizer, blocks_of
from equipoise.training.embedding.listing import PartListing, list_pairs, write_skipped
from equipoise.training.embedding.locations import VectorLocations, image_ids
from equipoise.training.encoders.encoder import TOWERS, Encoder, Identity, Tower

# The driver finds the distinct images and captions, at about 150 bytes a pair.
MAX_PAIRS = 50_000_000
# From this many images and captions on, `auto` encodes on Ray, whose workers share no GIL.
LOCAL_ITEMS = 50_000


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
        loaded: dict[Tower, Encoder],
    ) -> None:
        """`loaded` has the same encoders, which spares workers in this process loading them."""
        self._loaded = loaded
        self.engine, self.config, self.encoders = engine, config, encoders
        self._work, self._skipped_url, self._cache = work, skipped_url, cache
        self.encoded: Counter[str] = Counter()

    @property
    def _caches(self) -> dict[Tower, VectorCache]:
        return {t: VectorCache(self._cache, each.cache_key) for t, each in self.encoders.items()}

    def fill(self, parts: list[Part], *, has_precision: bool = False) -> list[PartListing]:
        """List the pairs of each part, and encode them unless the pool has their vectors.

        `has_precision` says that the encoders are already set to the job's precision.
        """
        listings = self._list(parts)
        if not parts[0].towers:
            if not has_precision:
                self.encoders = in_job_precision(self.engine, self.config, self.encoders)
            self._encode(listings)
        return listings

    def locate(
        self, listings: list[PartListing], towers: Sequence[Tower] = TOWERS
    ) -> Iterator[VectorLocations]:
        """Say for each listing where the vectors of its usable pairs are stored."""
        towers = () if listings[0].part.towers else towers
        contents = {tower: self._caches[tower].contents() for tower in towers}
        for listing in listings:
            rows = listing.usable()
            places = tuple(contents[t].locate(listing.digests[t][rows]) for t in towers)
            ids = image_ids(listing.digests["image"][rows])
            yield VectorLocations(listing.part, listing.url, rows, ids, places)

    def _list(self, parts: list[Part]) -> list[PartListing]:
        jobs = list(enumerate(parts))
        listings, pairs = [], 0
        reads_images = "image" in self.encoders
        listed = self.engine.stream(
            "reading pairs", list_pairs, jobs, self._work, reads_images, total=len(jobs)
        )
        with closing(listed):
            for listing in listed:
                listings.append(listing)
                if (pairs := pairs + len(listing)) > MAX_PAIRS:
                    raise InputError(f"One job embeds at most {MAX_PAIRS:,} pairs.")
        self._check_skipped(listings)
        return listings

    def _encode(self, listings: list[PartListing]) -> None:
        """Fill the cache, note the images that do not decode, and count what was encoded."""
        blocks = [block for tower in self.encoders for block in self._missing(tower, listings)]
        broken: dict[bytes, str] = {}
        if not blocks:
            return
        allowed = self.config.max_skipped * sum(len(listing) for listing in listings)

        def is_within_limit() -> bool:
            return self._count_against_limit(broken.values()) <= allowed

        # Only now is the size of the work known, so it may get another engine than the listing.
        is_long = sum(map(len, blocks)) >= LOCAL_ITEMS
        with (
            start_torch_engine(self.config, needs_ray=is_long) as engine,
            one_core_per_task(),
            closing(self._encode_blocks(engine, blocks, is_within_limit)) as finished,
        ):
            for chunk, result in finished:
                self.encoded[chunk.tower] += len(chunk) - len(result.failures)
                broken |= result.failures
        for listing in listings if broken else ():
            listing.note_broken_images(broken)
        self._check_skipped(listings)

    def _encode_blocks(
        self, engine: Engine, blocks: list[Chunk], goes_on: Callable[[], bool]
    ) -> Generator[tuple[Chunk, ChunkResult], None, None]:
        """Yield each chunk as it is stored, and show the progress of one tower after the other.

        Once `goes_on` is false no chunk is started, but those in flight are still stored.
        """
        workers = plan_workers(engine, self.config.device, self.config.workers)
        sizer = ChunkSizer(workers.device)
        count = min(workers.count, sizer.count_batches(blocks))
        in_flight = 1 if self.config.engine == "inline" else IN_FLIGHT[workers.device]
        workers = replace(workers, count=count, in_flight=in_flight)
        engine.check_reach([], self._cache)
        totals = {t: sum(len(block) for block in blocks if block.tower == t) for t in TOWERS}
        log.info(
            "encoding %s images and %s captions on %d %s worker(s)",
            *(f"{totals['image']:,}", f"{totals['text']:,}", workers.count, workers.device),
        )
        left, chunks_done, has_forecast = dict(totals), 0, False
        # In this process, all the workers share one actor.
        shared = (count, self._loaded) if engine.is_local else ()
        arguments = self.encoders, self._cache, workers, *shared
        chunks = takewhile(lambda _: goes_on(), sizer.cut(blocks))
        with closing(engine.on_actors(workers, Embedder, chunks, *arguments)) as results:
            for tower, unit in zip(TOWERS, ("image", "caption"), strict=True):
                with progress(f"encoding {unit}s", left[tower], unit) as advance:
                    while left[tower] and (finished := next(results, None)):
                        chunk, result = finished
                        sizer.record(chunk, result)
                        left[chunk.tower] -= len(chunk)
                        chunks_done += 1
                        # Each worker's first chunk also warms its encoder up.
                        if not has_forecast and chunks_done > workers.count + 1:
                            has_forecast = _forecast(sizer.seconds_for(left), workers.count)
                        advance(len(chunk) if chunk.tower == tower else 0)
                        yield chunk, result

    def _missing(self, tower: Tower, listings: list[PartListing]) -> Iterator[Chunk]:
        """Find the first occurrence of everything that the cache lacks, in blocks."""
        usable = [listing.usable() for listing in listings]
        digests = np.concatenate(
            [each.digests[tower][rows] for each, rows in zip(listings, usable, strict=True)]
        )
        distinct, first = np.unique(digests, return_index=True)
        wanted = np.zeros(len(digests), bool)
        wanted[first[~self._caches[tower].contents().holds(distinct)]] = True
        per_part = np.split(wanted, np.cumsum([len(rows) for rows in usable]))
        for listing, rows, is_wanted in zip(listings, usable, per_part, strict=False):
            yield from blocks_of(tower, listing.part, listing.url, rows[is_wanted])

    def _count_against_limit(self, problems: Iterable[str]) -> int:
        """Count the problems that `--max-skipped` limits. `--skip-bad` excuses a crash."""
        return sum(not (self.config.skip_bad and CRASHED in each) for each in problems)

    def _check_skipped(self, listings: list[PartListing]) -> None:
        read = sum(len(listing) for listing in listings)
        skipped = sum(len(listing.problems) for listing in listings)
        if not read:
            raise InputError("The pool holds no samples.")
        counted = sum(self._count_against_limit(each.problems.values()) for each in listings)
        if counted > self.config.max_skipped * read or skipped == read:
            url = self._skipped_url
            source, key, reason = write_skipped(url, listings).row(0)
            raise InputError(
                f"{skipped:,} of {read:,} pairs cannot be used, such as {quote(key)} in {source} "
                f"({reason}). All are named in {url}. Check --caption, or raise --max-skipped."
            )


def _forecast(seconds: float | None, workers: int) -> bool:
    """Log how long the rest of the encoding will take, and return whether that is known yet."""
    if seconds and seconds / workers >= 1:
        log.info("encoding will take about %s more", format_duration(seconds / workers))
    return seconds is not None
