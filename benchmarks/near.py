"""What `--dedup near` finds and how fast it decodes, beside `imagehash`'s pHash."""

import io
import logging
import tarfile

import imagehash
import numpy as np
import polars as pl
from PIL import Image, ImageOps

from benchmarks import jobs
from benchmarks.alterations import COPIES, HARDER, saved
from benchmarks.harness import DATA, REPEATS, Row, median_seconds, require
from equipoise.pipeline import CurateConfig, Run, curate
from equipoise.pipeline.similarity.signatures import signatures
from equipoise.pipeline.similarity.thumbnails import decode_image

# Of its 64 bits, as is usual.
PHASH_RADIUS = 10
_ALTERED = 500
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
    for kind, alter in (COPIES | HARDER if by_kind else COPIES).items():
        copies = list(map(alter, opened))
        ours = np.equal(*_keepers(photos + copies).reshape(2, -1)).mean()
        found[kind] = ours, (np.bitwise_count(_phashes(copies) ^ hashes) <= PHASH_RADIUS).mean()
    mean = np.mean([found[kind] for kind in COPIES], axis=0)
    found = (found if by_kind else {}) | {f"The first {len(COPIES)} kinds, on {name}": mean}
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


def _hashing(images: list[bytes]) -> Row:
    def ours() -> None:
        thumbnails = b"".join(decode_image(each).thumbnail for each in images)
        signatures(np.frombuffer(thumbnails, np.uint8).reshape(len(images), -1))

    seconds = median_seconds({"ours": ours, "pHash": lambda: _phashes(images)})
    rates = ", ".join(f"{len(images) / each:,.0f}/s" for each in seconds.values())
    work = "Decoding and hashing JPEGs of 256 pixels, one core"
    return Row(work, "pHash", seconds["pHash"] / seconds["ours"], "×", rates)


def _whole_stages(images: list[bytes]) -> Row:
    runs = [_curated(images) for _ in range(REPEATS)]
    require(runs[-1].counts["matched"] > 0.99 * len(images), "the images were sound")
    seconds = [sum(run.manifest["timings"][each] for each in ("scan", "filter")) for run in runs]
    work = "The same with reading, SHA-256 and the search"
    return Row(work, "", len(images) / np.median(seconds), " images/s")


def measure() -> list[Row]:
    logging.disable(logging.INFO)
    photos = _images(*sorted((DATA / "flickr8k/pool").glob("*.tar")))
    return [
        # Settings were chosen on the first shard, so these are from the last.
        *_recalls("Flickr8k", photos[-_ALTERED:], by_kind=True),
        *other_recalls(),
        _dropped("Flickr8k's own photos dropped", photos),
        _dropped("A shop's lookalikes dropped", _images(DATA / "web/lookalikes.tar")),
        _hashing(_at_256(photos[:1500])),
        _whole_stages(_at_256(photos)),
    ]
