"""Embedding, from JPEGs in a shard to vectors in the cache, against the bare encoder."""

import io
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from multiprocessing import get_context

import numpy as np
import torch
import webdataset
from PIL import Image

from benchmarks.harness import DATA, Row, median_seconds, require
from equipoise.core.execution.engine import InlineEngine
from equipoise.core.execution.workers import Workers
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.config import PoolOptions
from equipoise.pipeline.pools.opening import OpenPool
from equipoise.training.embedding.actors import Embedder
from equipoise.training.embedding.cache import VectorCache
from equipoise.training.embedding.chunks import ChunkSizer, blocks_of
from equipoise.training.embedding.encoding import IMAGE_BATCH
from equipoise.training.embedding.listing import list_pairs
from equipoise.training.encoders.loading import load_encoder

ENCODER = "timm/resnet18.a1_in1k"
SHARD = DATA / "flickr8k" / "pool" / "00000.tar"
# Of the shard's 1,000, all of which the actor is still charged for listing and hashing.
IMAGES = 500


def _ready_batches(encoder) -> list[torch.Tensor]:
    """In the batch size and memory layout that the actor uses."""
    samples = islice(webdataset.WebDataset(str(SHARD), shardshuffle=False), IMAGES)
    images = [
        encoder.prepare(Image.open(io.BytesIO(each["jpg"])).convert("RGB")) for each in samples
    ]
    batches = torch.stack(images).split(IMAGE_BATCH["cpu"])
    return [batch.contiguous(memory_format=torch.channels_last) for batch in batches]


def _measure() -> Row:
    torch.set_num_threads(1)
    encoder = load_encoder(ENCODER, "image")
    batches = _ready_batches(encoder)
    outputs = {}

    @torch.inference_mode()
    def bare() -> None:
        outputs["bare"] = torch.cat([encoder.network(batch) for batch in batches]).numpy()

    with tempfile.TemporaryDirectory() as folder:
        actor = Embedder(
            {"image": encoder.identity}, folder, Workers(count=1, device="cpu", cpus=1)
        )

        pool = OpenPool([str(SHARD)], PoolOptions(), folder)
        (part,) = pool.parts(InlineEngine(), WorkFolder(folder, "plan"), None, prefer_images=True)

        def ours(count: int = IMAGES) -> None:
            (work := WorkFolder(folder, "listing")).remove()
            listing = list_pairs((0, part), work, reads_images=True)
            blocks = list(blocks_of("image", part, listing.url, listing.usable()[:count]))
            sizer = ChunkSizer("cpu")
            for chunk in sizer.cut(blocks):
                sizer.record(chunk, actor.run(chunk))
            outputs["digests"] = listing.digests["image"][:count]

        ours(count=16)  # Loads the encoder, which a job does once.
        seconds = median_seconds({"ours": ours, "bare": bare})
        cached = VectorCache(folder, encoder.identity.fingerprint).contents()
        vectors = cached.locate(outputs["digests"]).read()
    require(np.allclose(vectors, outputs["bare"], atol=1e-3), "both give the same vectors")
    rates = " against ".join(f"{len(vectors) / each:.0f}" for each in seconds.values())
    return Row(
        "Embedding by one actor: read, hash, decode, encode, cache",
        "the unfolded encoder on ready tensors",
        seconds["bare"] / seconds["ours"],
        "×",
        f"{rates} images/s, {ENCODER} on one core, start-up excluded",
    )


def measure() -> list[Row]:
    # An actor changes its process's threads and allocator, which other benchmarks must not feel.
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return [fresh.submit(_measure).result()]


if __name__ == "__main__":
    print(*measure(), sep="\n")
