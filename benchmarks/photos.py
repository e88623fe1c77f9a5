"""JPEGs of 512 pixels a side with real detail in every pixel, and shards of them."""

import io
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.data import varied_captions
from benchmarks.harness import DATA, SCRATCH

SIDE, MOSAICS = 512, 256
_TILE = 160


def jpegs_in(shard: Path) -> list[bytes]:
    with tarfile.open(shard) as tar:
        return [tar.extractfile(each).read() for each in tar if each.name.endswith(".jpg")]


@cache
def mosaics() -> list[bytes]:
    """Each is tiled with Flickr8k's photos at their own size, and saved at Pillow's quality 75."""
    photos = jpegs_in(DATA / "flickr8k/pool/00000.tar")
    draws, saved = np.random.default_rng(0), []
    for _ in range(MOSAICS):
        mosaic = Image.new("RGB", (SIDE, SIDE))
        # Off the grid of JPEG's blocks, on which the photos have been compressed already.
        for top in range(-61, SIDE, _TILE):
            for left in range(-57, SIDE, _TILE):
                mosaic.paste(
                    Image.open(io.BytesIO(photos[draws.integers(len(photos))])), (left, top)
                )
        mosaic.save(content := io.BytesIO(), "JPEG")
        saved.append(content.getvalue())
    return saved


def mosaic_shards(shards: int, samples: int) -> list[Path]:
    """A few bytes after its end make each JPEG distinct, so that no cache spares any work."""
    import webdataset

    folder = SCRATCH / f"mosaics-{shards}x{samples}"
    paths = [folder / f"{number:05d}.tar" for number in range(shards)]
    if not all(path.exists() for path in paths):
        folder.mkdir(parents=True, exist_ok=True)
        captions = varied_captions("CC3M", shards * samples)
        for shard, path in enumerate(paths):
            with webdataset.TarWriter(str(folder / ".partial"), encoder=False) as writer:
                for number in range(shard * samples, (shard + 1) * samples):
                    key = f"{number:09d}"
                    image = mosaics()[number % MOSAICS] + key.encode()
                    writer.write({"__key__": key, "jpg": image, "txt": captions[number].encode()})
            (folder / ".partial").rename(path)
    return paths
