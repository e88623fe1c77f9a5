"""`equipoise embed`."""

import hashlib
from itertools import count, islice
from typing import Any

from equipoise.core.digest import digest_of
from equipoise.core.execution.engine import Engine
from equipoise.core.execution.start import LOCAL_BYTES, start_worker_engine
from equipoise.core.files import storage
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import log
from equipoise.pipeline.pools.opening import OpenPool, is_version_record
from equipoise.training.config import EmbedConfig
from equipoise.training.embedding.cache import cache_folder
from equipoise.training.embedding.cache_builder import CacheBuilder
from equipoise.training.embedding.listing import PartListing, write_skipped
from equipoise.training.embedding.parts import cut_into_parts, write_parts
from equipoise.training.embedding.shipped import check_widths, fitted_identities
from equipoise.training.encoders.encoder import TOWERS
from equipoise.training.encoders.loading import load_encoders
from equipoise.training.features import FEATURES, Features, open_features, part_stem


def embed(config: EmbedConfig) -> Features:
    """Encode the images and captions of a pool, and write the features to `config.out`.

    If the pool has vectors instead of images, those are copied. Called again, it resumes.

    Returns:
        The finished features. Give their `url` to `TrainConfig` as `source`.

    Raises:
        InputError: If the input or the options are bad, or `config.out` holds the results of a
            different job and `config.overwrite` is not set.
        JobError: If storage or the cluster fails. Call the function again to resume.
    """
    earlier = None if config.overwrite else FEATURES.read_job(storage.absolute(config.out))
    return Embedding(config, earlier).run()


class Embedding:
    """One `embed` job, whose `identity` is known before it does any work."""

    def __init__(self, config: EmbedConfig, earlier: Record | None) -> None:
        """An `earlier` job of an older version is carried on with its encoders as they were."""
        self.config, self.out = config, storage.absolute(config.out)
        self.pool = OpenPool(config.shards, config, self.out)
        known_as = {tower: (earlier or {}).get(f"{tower}_encoder") for tower in TOWERS}
        self.encoders = load_encoders(config.encoders(), config.image_size, known_as)
        self.identities = {tower: each.identity for tower, each in self.encoders.items()}
        self.identity: dict[str, Any] = {
            "shards": self.pool.digest,
            "caption": config.caption,
            **({"vectors": config.vectors} if config.vectors else {}),
            **({"precision": config.precision} if config.precision != "auto" else {}),
            **{f"{tower}_encoder": each.fingerprint for tower, each in self.identities.items()},
        }

    def run(self) -> Features:
        """Write the features, or whatever an earlier run of this job left to do."""
        with FEATURES.claim(
            self.out, self.identity, self.config.overwrite, self.pool.changed_image(self.out)
        ) as folder:
            if not folder.is_finished:
                is_long = self.pool.size >= LOCAL_BYTES
                with start_worker_engine(self.config, needs_ray=is_long) as engine:
                    folder.finish(self._embed(engine))
            folder.remove_work(keep=is_version_record)
        return open_features(self.out)

    def _embed(self, engine: Engine) -> dict[str, Any]:
        engine.check_reach(self.pool.ends, self.out)
        plan = WorkFolder(self.out, f"plan-{digest_of(self.identity)[:16]}")
        parts = self.pool.parts(engine, plan, self.config.vectors, prefer_images=True, small=True)
        widths = check_widths(self.encoders, parts[0].widths)
        cache = cache_folder(self.config.cache, self.out)
        url = f"{self.out}/skipped.parquet"
        builder = CacheBuilder(
            engine, self.config, self.identities, plan, url, cache, self.encoders
        )
        listings = builder.fill(parts)
        filled = [each for each in listings if len(each.usable())]
        identities = builder.encoders
        if parts[0].towers:
            identities = fitted_identities(self.encoders, filled, next(builder.locate(filled)))

        groups = [cut_into_parts(len(each.usable())) for each in filled]
        stems = (part_stem(self.out, number) for number in count())
        jobs = zip(
            builder.locate(filled), (list(islice(stems, len(each))) for each in groups), strict=True
        )
        # A job that resumes on other hardware may not keep parts of another precision.
        written = plan.inner(digest_of([each.cache_key for each in identities.values()]))
        list(engine.stream("writing features", write_parts, jobs, written, total=len(filled)))
        skipped = write_skipped(url, listings)
        if len(skipped):
            log.warning("%s pairs were skipped; %s names them.", f"{len(skipped):,}", url)
        sizes = [len(group) for own in groups for group in own]
        return {
            "digest": _digest([each.cache_key for each in identities.values()], filled),
            **{f"{tower}_encoder": identities[tower].as_json() for tower in TOWERS},
            **{f"{tower}_width": widths[tower] for tower in TOWERS},
            "part_sizes": sizes,
            "counts": {
                "read": sum(sizes) + len(skipped),
                "pairs": sum(sizes),
                "skipped": len(skipped),
                **{f"{tower}s_encoded": builder.encoded[tower] for tower in TOWERS},
            },
        }


def _digest(fingerprints: list[str], listings: list[PartListing]) -> str:
    digest = hashlib.sha256("".join(fingerprints).encode())
    for listing in listings:
        usable = listing.usable()
        for rows in (usable[group] for group in cut_into_parts(len(usable))):
            digest.update(b"%d" % len(rows))
            for tower in TOWERS:
                digest.update(listing.digests[tower][rows].tobytes())
    return digest.hexdigest()[:32]
