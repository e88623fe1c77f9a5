"""Large pools made from the real captions and photos, and kept between runs."""

import io
import json
import tarfile
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl
from PIL import Image

from benchmarks.harness import DATA, KEYWORDS, SCRATCH, require

_ROWS_PER_FILE = 1_000_000
_PHOTO_PIXELS = 480
_MARKS = pl.Series([" - ", " | ", ", ", ": ", " – ", " » ", "’s ", "… ", " (2019) ", " © ", "/"])


def keywords() -> list[str]:
    return KEYWORDS.read_text(encoding="utf-8").splitlines()


@cache
def real_captions(name: str) -> pl.Series:
    if name == "Flickr titles":
        path = DATA / "captions/flickr-titles.csv"
        return pl.read_csv(path, separator="\t", infer_schema=False)["title"].drop_nulls()
    if name == "raw alt-text":
        return _raw_alt_text()
    return pl.read_parquet(DATA / "captions/cc3m-val.parquet")["caption"]


def _raw_alt_text() -> pl.Series:
    """A stand-in, since public sets are cleaned: a title or a sentence in one of five languages,
    some punctuation, and a seller's title."""
    sentences = pl.read_parquet(DATA / "captions/five-languages.parquet")["caption"]
    firsts = pl.concat([sentences, real_captions("Flickr titles").alias("caption")])
    sellers = pl.read_parquet(DATA / "web/pool/*.parquet").filter(source="apparel")["text"]
    rng = np.random.default_rng(0)
    marks, titles = (each[rng.integers(len(each), size=len(firsts))] for each in (_MARKS, sellers))
    return firsts + marks + titles


def varied_captions(name: str, count: int, seed: int = 0) -> pl.Series:
    """The first half of one real caption and the second half of another. Every fourth also gets
    a word drawn from the whole keyword list, so that the index is not all in cache."""
    words = real_captions(name).str.split(" ").to_frame("words")
    half = (pl.col("words").list.len() + 1) // 2
    heads = words.select(pl.col("words").list.head(half).list.join(" ")).to_series()
    tails = words.select(pl.col("words").list.slice(half).list.join(" ")).to_series()
    tails = tails.filter(tails != "")
    rng = np.random.default_rng(seed)
    rare = pl.Series(keywords()).gather(rng.integers(500_000, size=count))
    parts = [
        heads.gather(rng.integers(len(heads), size=count)),
        rare.set(pl.Series(rng.random(count) >= 0.25), None),
        tails.gather(rng.integers(len(tails), size=count)),
    ]
    frame = pl.DataFrame({str(place): part for place, part in enumerate(parts)})
    captions = frame.select(pl.concat_str(pl.all(), separator=" ", ignore_nulls=True)).to_series()
    require(captions.n_unique() > 0.9 * count, "scaled-up captions rarely repeat")
    return captions.alias("caption")


def parquet_pool(millions: int) -> list[str]:
    folder = SCRATCH / "captions-with-uids"
    paths = [folder / f"{number:03d}.parquet" for number in range(millions)]
    for number, path in enumerate(paths):
        if not path.exists():
            table = varied_captions("CC3M", _ROWS_PER_FILE, number).to_frame()
            table = table.with_columns(uid=_uids(len(table), number))
            table.write_parquet(_partial(path), row_group_size=125_000)
            _partial(path).rename(path)
    return [str(path) for path in paths]


def _uids(count: int, seed: int) -> pl.Series:
    digits = np.random.default_rng([1, seed]).bytes(16 * count).hex().encode()
    return pl.Series(np.frombuffer(digits, "S32")).cast(pl.String)


def _as_img2dataset(key: str, caption: str, uid: str) -> bytes:
    sizes = {"width": 480, "height": 480, "original_width": 1200, "original_height": 1200}
    download = {"url": f"https://example.com/photos/{uid}.jpg", "key": key, "status": "success"}
    rest = {"error_message": None, **sizes, "exif": "{}", "sha256": uid * 2}
    return json.dumps({"uid": uid, "caption": caption, **download, **rest}, indent=4).encode()


def shard_pool(shards: int, samples: int, *, enlarged: bool) -> list[str]:
    """Written by `webdataset`, with img2dataset's members. Photos recur; captions do not."""
    import webdataset

    paths = [SCRATCH / f"img2dataset-{samples}" / f"{number:05d}.tar" for number in range(shards)]
    if not all(path.exists() for path in paths):
        photos, captions = _photos(enlarged), varied_captions("CC3M", shards * samples)
        uids = _uids(shards * samples, 0)
        for shard, path in enumerate(paths):
            with webdataset.TarWriter(str(_partial(path)), encoder=False) as writer:
                for number in range(shard * samples, (shard + 1) * samples):
                    key, caption = f"{number:09d}", captions[number]
                    writer.write(
                        {
                            "__key__": key,
                            "jpg": photos[number % len(photos)] + key.encode(),
                            "json": _as_img2dataset(key, caption, uids[number]),
                            "txt": caption.encode(),
                        }
                    )
            _partial(path).rename(path)
    return [str(path) for path in paths]


def _photos(enlarged: bool) -> list[bytes]:
    """Enlarged, a photo is about 30 kB, as img2dataset's are."""
    with tarfile.open(DATA / "flickr8k/pool/00000.tar") as tar:
        members = islice((each for each in tar if each.name.endswith(".jpg")), 500)
        photos = [tar.extractfile(member).read() for member in members]
    if not enlarged:
        return photos
    for number, photo in enumerate(photos):
        large = Image.open(io.BytesIO(photo)).resize((_PHOTO_PIXELS, _PHOTO_PIXELS))
        large.save(content := io.BytesIO(), "JPEG")
        photos[number] = content.getvalue()
    return photos


def _partial(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name}")
