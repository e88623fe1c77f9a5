"""Small shards and benchmark folders of coloured shapes, and features made without Ray."""

import io
import json
import tarfile
from pathlib import Path

import numpy as np
import polars as pl
import torch
from PIL import Image, ImageDraw

from equipoise.core.files.arrow import write_parquet
from equipoise.training import open_features
from equipoise.training.features import FEATURES, part_stem
from equipoise.training.tensors import write_tensors

COLOURS = ["red", "green", "blue", "yellow", "cyan", "magenta"]
BUILTIN = {"image_encoder": "builtin:patches", "text_encoder": "builtin:words"}
BUILTIN_FLAGS = ["--image-encoder", "builtin:patches", "--text-encoder", "builtin:words"]


def picture(number):
    """A disc of colour `number % 6`. No two numbers give the same picture."""
    generator = np.random.default_rng(number)
    image = Image.fromarray(generator.integers(0, 60, (32, 32, 3), np.uint8))
    left, top = generator.integers(0, 14, 2).tolist()
    ImageDraw.Draw(image).ellipse((left, top, left + 17, top + 17), COLOURS[number % 6])
    image.save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


def saved(image, format="png", orientation=None, **options):
    if orientation:
        (options.setdefault("exif", Image.Exif()))[0x0112] = orientation
    image.save(buffer := io.BytesIO(), format, **options)
    return buffer.getvalue()


def caption(number):
    return f"a {COLOURS[number % 6]} disc number {number}"


def write_shard(path, samples):
    """`samples` maps each key to its members; text and JSON values are encoded."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, "w:gz" if str(path).endswith("gz") else "w") as tar:
        for key, members in samples.items():
            for extension, value in members.items():
                value = json.dumps(value) if isinstance(value, dict) else value
                content = value.encode() if isinstance(value, str) else value
                member = tarfile.TarInfo(f"{key}.{extension}")
                member.size = len(content)
                tar.addfile(member, io.BytesIO(content))
    return path


def discs(numbers):
    return {f"s{n:05d}": {"png": picture(n), "txt": caption(n)} for n in numbers}


def write_benchmark(folder, kind, size=36):
    """A dataset in clip-benchmark's wds layout, of pictures that no training shard has."""

    def target(number):
        if kind == "retrieval":
            return {"txt": "\n".join([caption(number), f"{COLOURS[number % 6]} {number}"])}
        if kind == "multilabel":
            np.save(buffer := io.BytesIO(), np.isin(range(6), [number % 6, number % 4]).astype(int))
            return {"npy": buffer.getvalue()}
        return {"cls": str(number % 6)}

    for split, start in (("test", 90_000), ("train", 96_000)):
        numbers = range(start, start + size)
        write_shard(
            folder / split / "0.tar", {n: {"png": picture(n), **target(n)} for n in numbers}
        )
        (folder / split / "nshards.txt").write_text("1\n")
    (folder / "dataset_type.txt").write_text(kind)
    if kind != "retrieval":
        (folder / "classnames.txt").write_text("\n".join(COLOURS))
        (folder / "zeroshot_classification_templates.txt").write_text(
            "a {c} disc number\n{c} disc\n"
        )
    return folder


def write_features(folder, part_sizes, captions_per_image=1):
    """Random features in which a text is a noisy part of its image; feature 0 is the pair's row."""
    generator, total = torch.Generator().manual_seed(0), sum(part_sizes)
    owners = torch.arange(total) // captions_per_image
    images = torch.randn(total, 12, generator=generator)[owners]
    texts = images[:, :8] + 0.1 * torch.randn(total, 8, generator=generator)
    texts[:, 0] = torch.arange(total) / total
    ids = torch.randint(2**63 - 1, (total,), generator=generator)[owners]
    for part, rows in enumerate(torch.arange(total).split(list(part_sizes))):
        stem = part_stem(str(folder), part)
        write_tensors(f"{stem}.safetensors", {"image": images[rows], "text": texts[rows]})
        write_parquet(f"{stem}.parquet", pl.DataFrame({"image_id": ids[rows].numpy()}))
    encoder = {"spec": "builtin:none", "fingerprint": "0"}
    manifest = {
        "digest": f"{part_sizes} {captions_per_image}",
        "image_encoder": encoder,
        "text_encoder": encoder,
        "image_width": 12,
        "text_width": 8,
        "part_sizes": list(part_sizes),
        "counts": {},
    }
    FEATURES.finish(str(folder), manifest)
    return open_features(folder)
