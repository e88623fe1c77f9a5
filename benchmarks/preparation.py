"""From JPEGs of 512 pixels to batches for a model of 224, against open_clip's own loader.

The time is CPU time, and ours includes that of the helper processes that decode.
"""

import io
import statistics
import time
from collections.abc import Callable

import numpy as np
import open_clip
import psutil
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import default_collate

from benchmarks.harness import DATA, REPEATS, Row, require
from benchmarks.hub_model import SIGLIP
from benchmarks.photos import MOSAICS, jpegs_in, mosaics
from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.training.embedding.encoding import IMAGE_BATCH, encode_images
from equipoise.training.encoders.encoder import Encoder
from equipoise.training.encoders.loading import load_encoder
from equipoise.training.encoders.torchvision_steps import quickened

MODELS = (SIGLIP, "facebook/dinov2-small", "timm/resnet18.a1_in1k")
# In each turn, the rivals alternate this often.
_ROUNDS = 2


class _Corner(nn.Module):
    """Stands in for a network, and takes no time."""

    def forward(self, batch: Tensor) -> Tensor:
        return batch[:, :, 0, 0].clone()


def _cpu_seconds(work: Callable[[], object]) -> float:
    def so_far() -> float:
        helpers = psutil.Process().children()
        return time.process_time() + sum(sum(each.cpu_times()[:2]) for each in helpers)

    before = so_far()
    work()
    return so_far() - before


def _require_same_tensors(encoder: Encoder, jpegs: list[bytes]) -> None:
    for jpeg in jpegs:
        own = encoder.prepare(Image.open(io.BytesIO(jpeg)).convert("RGB"))
        require(torch.equal(encoder.prepare_image(jpeg), own), f"{encoder.spec} keeps its input")


def _row(name: str, jpegs: list[bytes]) -> Row:
    transform, size = open_clip.image_transform(224, is_train=False), IMAGE_BATCH["cpu"]
    encoder = Encoder("open_clip", _Corner(), quickened(transform), {}, corrects_pictures=True)
    _require_same_tensors(encoder, jpegs)

    def theirs() -> None:
        for start in range(0, len(jpegs), size):
            images = (Image.open(io.BytesIO(x)).convert("RGB") for x in jpegs[start : start + size])
            default_collate([transform(each) for each in images])

    rivals = lambda: encode_images(encoder, jpegs, "cpu"), theirs
    turns = [[_cpu_seconds(each) for each in rivals] for _ in range(REPEATS * _ROUNDS)]
    seconds = [statistics.median(each) for each in zip(*turns, strict=True)]
    rates = " against ".join(f"{len(jpegs) / each:.0f}" for each in seconds)
    detail = (
        f"{rates} images a core-second; JPEGs of {np.mean(list(map(len, jpegs))) / 1000:.0f} kB"
    )
    work = f"Preparing {name} for a model of 224 pixels"
    return Row(work, "open_clip's loader, to the same bits", seconds[1] / seconds[0], "×", detail)


def measure() -> list[Row]:
    torch.set_num_threads(1)
    reuse_freed_memory()
    web = jpegs_in(DATA / "foreign-shards/cc12m.tar")
    rows = [
        _row("mosaics of 512 × 512", mosaics()),
        _row("CC12M's photos of about 512 pixels", web * (MOSAICS // len(web))),
    ]
    for model in MODELS:
        encoder = load_encoder(model, "image")
        require(encoder.prepare.is_exact, f"{model} is prepared the quick way")
        _require_same_tensors(encoder, web + mosaics()[: len(web)])
    return rows
