"""What `--dedup near` finds and how fast it decodes, beside `imagehash`'s pHash."""

import io
import logging
import tarfile
import time
from collections.abc import Callable

import imagehash
import numpy as np
import polars as pl
import psutil
from PIL import Image, ImageOps

from benchmarks import jobs
from benchmarks.alterations import COPIES, HARDER, padded, saved
from benchmarks.harness import DATA, REPEATS, Row, require
from benchmarks.pages import LAYOUTS, page
from equipoise.pipeline import CurateConfig, Run, curate
from equipoise.pipeline.similarity.signatures import signatures
from equipoise.pipeline.similarity.thumbnails import THUMBNAIL_BYTES, decode_images

# Of its 64 bits, as is usual.
PHASH_RADIUS = 10
_ALTERED = 500
_ALSO_ON_OTHER_SETS = ("2% cropped from each edge", "Padded to a white square", "Made grey")
_OTHER_SETS = ("recipes", "caltech101", "fashion-types")


def _images(*paths) -> list[bytes]:
    found = []
    for path in paths:
        with tarfile.open(path) as tar:
            found += [tar.extractfile(each).read() for each in tar if each.name.endswith(".jpg")]
    return found


def _curated(images: list[bytes]) -> Run:
    jobs.clear("near")
    pool = jobs.out("near") / "pool.parquet"
    pl.DataFrame({"image": images, "caption": "a"}).write_parquet(pool, compression="uncompressed")
    options = {"dedup": "near", "check_images": True, "method": "none", "no_shards": True}
    return curate(CurateConfig(pool=pool, out=jobs.out("near") / "run", engine="inline", **options))


def _keepers(images: list[bytes]) -> np.ndarray:
    kept = (
        _curated(images).samples().select(pl.coalesce("duplicate_of_row", pl.int_range(pl.len())))
    )
    return kept.collect().to_series().to_numpy()


def _phashes(images: list[bytes]) -> np.ndarray:
    bits = [imagehash.phash(Image.open(io.BytesIO(each))).hash.ravel() for each in images]
    return np.packbits(bits, axis=1).view("u8").ravel()


def _dropped(work: str, images: list[bytes]) -> Row:
    kept = np.zeros(0, "u8")
    for each in _phashes(images):
        if not (np.bitwise_count(kept ^ each) <= PHASH_RADIUS).any():
            kept = np.append(kept, each)
    ours = len(images) - len(set(_keepers(images)))
    detail = f"{ours} and {len(images) - len(kept)} of {len(images):,}"
    return Row(work, "pHash", 100 * ours / len(images), "%", detail)


def _recalls(name: str, photos: list[bytes], *, by_kind: bool = False) -> list[Row]:
    opened, hashes = (
        [Image.open(io.BytesIO(each)).convert("RGB") for each in photos],
        _phashes(photos),
    )
    found = {}
    harder = HARDER if by_kind else _ALSO_ON_OTHER_SETS
    for kind, alter in (COPIES | {kind: HARDER[kind] for kind in harder}).items():
        copies = list(map(alter, opened))
        ours = np.equal(*_keepers(photos + copies).reshape(2, -1)).mean()
        found[kind] = ours, (np.bitwise_count(_phashes(copies) ^ hashes) <= PHASH_RADIUS).mean()
    mean = np.mean([found[kind] for kind in COPIES], axis=0)
    found = found if by_kind else {f"{kind}, on {name}": found[kind] for kind in harder}
    found[f"The first {len(COPIES)} kinds, on {name}"] = mean
    return [
        Row(f"Copies found: {kind}", "pHash", 100 * ours, "%", f"{ours:.1%}, {theirs:.1%}")
        for kind, (ours, theirs) in found.items()
    ]


def other_recalls() -> list[Row]:
    sets = {name: sorted((DATA / "web/eval" / name).glob("test/*.tar")) for name in _OTHER_SETS}
    return [row for name, tars in sets.items() for row in _recalls(name, _images(*tars)[1::6])]


def _at_256(photos: list[bytes]) -> list[bytes]:
    larger = (Image.open(io.BytesIO(each)).resize((256, 256)) for each in photos)
    return [saved(side) for each in larger for side in (each, ImageOps.mirror(each))]


def _cpu_seconds(work: Callable[[], object]) -> float:
    """Of this process and of the helpers that decode for it."""

    def used() -> float:
        helpers = (each.cpu_times() for each in psutil.Process().children())
        return time.process_time() + sum(each.user + each.system for each in helpers)

    before = used()
    work()
    return used() - before


def _hashing(images: list[bytes]) -> Row:
    def ours() -> None:
        batches = (decode_images(images[at : at + 64]) for at in range(0, len(images), 64))
        thumbnails = b"".join(each.thumbnails for batch in batches for each in batch)
        signatures(np.frombuffer(thumbnails, np.uint8).reshape(-1, THUMBNAIL_BYTES))

    rivals = ours, lambda: _phashes(images)
    seconds = np.median([list(map(_cpu_seconds, rivals)) for _ in range(REPEATS)], axis=0)
    rates = ", ".join(f"{len(images) / each:,.0f}/s" for each in seconds)
    work = "Decoding and hashing JPEGs of 256 pixels, one core"
    return Row(work, "pHash", seconds[1] / seconds[0], "×", rates)


def _whole_job(work: str, images: list[bytes]) -> Row:
    def job() -> None:
        require(_curated(images).counts["matched"] > 0.99 * len(images), "the images were sound")

    seconds = np.median([_cpu_seconds(job) for _ in range(REPEATS)])
    return Row(work, "", len(images) / seconds, " images a core-second")


def measure() -> list[Row]:
    logging.disable(logging.INFO)
    photos = _images(*sorted((DATA / "flickr8k/pool").glob("*.tar")))
    return [
        # Settings were chosen on the first shard, so these are from the last.
        *_recalls("Flickr8k", photos[-_ALTERED:], by_kind=True),
        *other_recalls(),
        _dropped("Flickr8k's own photos dropped", photos),
        _dropped("A shop's lookalikes dropped", _images(DATA / "web/lookalikes.tar")),
        _dropped(
            "Pages of text dropped", [saved(page(each, n)) for each in LAYOUTS for n in range(20)]
        ),
        _hashing(_at_256(photos[:1500])),
        _whole_job("A whole job of `--dedup near` on 12,000 of them", _at_256(photos)),
        _whole_job(
            "The same on 6,000 padded ones",
            [padded(Image.open(io.BytesIO(each))) for each in photos],
        ),
    ]
