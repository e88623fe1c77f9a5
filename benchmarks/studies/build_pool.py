"""Builds a skewed pool from public sets that you have downloaded and unpacked. See docs/data.md.

python -m benchmarks.studies.build_pool OUT --fashion DIR --tags DIR ...

It fetches no data. Only the three encoders come from Hugging Face, by name.
"""

import argparse
import csv
import hashlib
import json
import math
import re
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from PIL import Image, ImageOps

from equipoise.pipeline import InputError
from equipoise.training import EmbedConfig, embed

# The options of `embed` that give the pool's own vectors, and those of the students.
OWN = {
    "image_encoder": "timm:efficientnet_lite0.ra_in1k",
    "text_encoder": "sentence-transformers/all-MiniLM-L6-v2",
}
STUDENTS = {
    "image_encoder": "facebook/dinov2-small",
    "image_size": 98,
    "text_encoder": "builtin:words",
}
PAIRS_PER_FILE = 10_518
SIDE, TILES_PER_LINE = 32, 100

Pairs = Iterator[tuple[Path, str]]


def fashion(folder: Path, scratch: Path) -> Pairs:
    """Fashion Product Images: styles.csv, and images named by its column `id`."""
    images = images_in(folder)
    with find(folder, "styles.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = csv.reader(file)
        title = next(rows).index("productDisplayName")
        # The title comes last, and some have commas without quotes.
        yield from ((images[r[0]], ",".join(r[title:])) for r in rows if r and r[0] in images)


def apparel(folder: Path, scratch: Path) -> Pairs:
    """Amazon women's apparel: tops_fashion.json, and images named by its field `asin`."""
    images, products = images_in(folder), json.loads(find(folder, "tops_fashion.json").read_bytes())
    return ((images[p["asin"]], p["title"] or "") for p in products if p["asin"] in images)


def tags(folder: Path, scratch: Path) -> Pairs:
    """MIRFLICKR-25000: imN.jpg, with its tags in meta/tags/tagsN.txt."""

    def words(path: Path) -> list[str]:
        return path.read_text("utf-8", "replace").split()

    # Each of its lines has a tag and its count.
    listing = find(folder, "doc/common_tags.txt")
    common, root = set(words(listing)[::2]), listing.parents[1]
    for image in sorted(root.glob("im*.jpg")):
        own = words(root / f"meta/tags/tags{image.stem.removeprefix('im')}.txt")
        yield image, " ".join(tag for tag in own if tag in common)


def recipes(folder: Path, scratch: Path) -> Pairs:
    """Epicurious: a CSV file with `Title` and `Image_Name`, and the images of those names."""
    images = images_in(folder)
    with find(folder, "*Mapping.csv").open(encoding="utf-8-sig", newline="") as file:
        for row in csv.DictReader(file):
            if image := images.get(row["Image_Name"]):
                yield image, " ".join(re.findall(r"\w+", re.sub("['’]", "", row["Title"].lower())))


def sentences(folder: Path, scratch: Path) -> Pairs:
    """Flickr8k: the tars of its training split, in which `txt` has a caption on each line."""
    for shard in sorted(folder.glob("*.tar")):
        with tarfile.open(shard) as tar:
            members = {each.name: tar.extractfile(each).read() for each in tar if each.isfile()}
        for name, content in members.items():
            if Path(name).suffix in (".jpg", ".png", ".webp"):
                (image := scratch / f"{shard.stem}-{Path(name).name}").write_bytes(content)
                yield image, members[str(Path(name).with_suffix(".txt"))].decode().split("\n")[0]


SOURCES = {each.__name__: each for each in (fashion, apparel, tags, recipes, sentences)}


def find(folder: Path, pattern: str) -> Path:
    """Find a file at any depth, since unpacking an archive often adds a folder."""
    if not (found := sorted(folder.rglob(pattern))):
        raise InputError(f"{folder} has no {pattern}. Name the folder that you unpacked.")
    return found[0]


def images_in(folder: Path) -> dict[str, Path]:
    """Find the JPEG files at any depth, by their names without the extension."""
    return {path.stem: path for path in sorted(folder.rglob("*.jp*g"))}


def list_pairs(folders: dict[str, Path], left_out: set[str], scratch: Path) -> pl.DataFrame:
    """List the pairs that have a text. Sorting them by a hash mixes the sources."""
    rows = []
    for source, folder in folders.items():
        pairs = dict(SOURCES[source](folder.resolve(), scratch))
        kept = {image: text.strip() for image, text in pairs.items() if image.name not in left_out}
        kept = {image: text for image, text in kept.items() if text}
        if not kept:
            raise InputError(f"--{source} {folder} has no pairs. {SOURCES[source].__doc__}")
        print(f"{source}: {len(kept):,} pairs; {len(pairs) - len(kept):,} left out or without text")
        for image, text in kept.items():
            uid = hashlib.md5(f"{source}/{image.name}".encode()).hexdigest()
            rows.append({"uid": uid, "text": text, "source": source, "image": str(image)})
    return pl.DataFrame(rows).sort("uid")


def encode(table: Path, out: Path, encoders: dict) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the uid, the image vector and the text vector of each pair whose image decodes."""
    features = embed(EmbedConfig(shards=table, out=out, key="uid", **encoders))
    parts = range(len(features.part_sizes))
    towers = zip(*map(features.vectors, parts), strict=True)
    images, texts = (np.concatenate(each).astype(np.float16) for each in towers)
    return [key for part in parts for key in features.pairs(part)["key"]], images, texts


def thumbnails(paths: list[str]) -> Image.Image:
    """Put the centre square of each image on one sheet."""
    sheet = Image.new("RGB", (SIDE * TILES_PER_LINE, SIDE * math.ceil(len(paths) / TILES_PER_LINE)))
    for number, path in enumerate(paths):
        line, place = divmod(number, TILES_PER_LINE)
        with Image.open(path) as image:
            tile = ImageOps.fit(image.convert("RGB"), (SIDE, SIDE))
        sheet.paste(tile, (place * SIDE, line * SIDE))
    return sheet


def build(out: Path, folders: dict[str, Path], left_out: set[str], own: dict) -> None:
    """Write `pool/`, `dinov2/` and `thumbnails/` into `out`."""
    written = [out / name for name in ("pool", "dinov2", "thumbnails")]
    if taken := [each for each in written if each.exists()]:
        raise InputError(f"{taken[0]} exists. Remove it, or name another folder.")
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        pairs = list_pairs(folders, left_out, scratch)
        pairs.write_parquet(table := scratch / "pairs.parquet")
        uids, own_images, texts = encode(table, scratch / "own", own)
        same_uids, images, _ = encode(table, scratch / "students", STUDENTS)
        usable = pairs.filter(pl.col("uid").is_in(uids))
        assert uids == same_uids == usable["uid"].to_list()
        for folder in written:
            folder.mkdir(parents=True)
        for number, start in enumerate(range(0, len(usable), PAIRS_PER_FILE)):
            rows = slice(start, start + PAIRS_PER_FILE)
            pool, dinov2, sheet = (folder / f"{number:05d}" for folder in written)
            usable[rows].drop("image").write_parquet(f"{pool}.parquet")
            np.savez(pool, lite0_img=own_images[rows], minilm_txt=texts[rows])
            np.savez(dinov2, dinov2_img=images[rows])
            thumbnails(usable[rows]["image"].to_list()).save(f"{sheet}.jpg", quality=95)
    print(f"Wrote {len(usable):,} pairs to {out}; {len(pairs) - len(usable):,} did not decode.")


def main(arguments: list[str] | None = None) -> None:
    """Build the pool from the sets that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="The folder to write to, such as data/web.")
    for source, read in SOURCES.items():
        parser.add_argument(f"--{source}", type=Path, metavar="DIR", help=read.__doc__)
    parser.add_argument(
        "--leave-out",
        type=Path,
        metavar="FILE",
        help="The file names of your test images, one on each line, to keep them out of the pool.",
    )
    parser.add_argument(
        "--image-encoder",
        default=OWN["image_encoder"],
        help="The encoder of the pool's own image vectors. Default: %(default)s.",
    )
    given = parser.parse_args(arguments)
    if not (folders := {source: folder for source in SOURCES if (folder := vars(given)[source])}):
        parser.error("name at least one set")
    try:
        lines = given.leave_out.read_text("utf-8-sig").splitlines() if given.leave_out else []
        left_out = {Path(line.strip()).name for line in lines}
        build(given.out, folders, left_out, OWN | {"image_encoder": given.image_encoder})
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
