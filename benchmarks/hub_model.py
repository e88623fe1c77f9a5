"""`equipoise score` with SigLIP as a whole command, against a plain transformers script."""

import json

import numpy as np
import polars as pl
import webdataset

from benchmarks import jobs
from benchmarks.harness import Row, median_seconds, require, speedup
from benchmarks.photos import mosaic_shards
from equipoise.training.embedding.cache import VectorCache, digests_of
from equipoise.training.encoders.hf_family import snapshot

SIGLIP = "google/siglip-base-patch16-224@7fd15f0689c79d79e38b1c2e2e2370a7bf2761ed"
PAIRS = 192


def measure() -> list[Row]:
    (shard,) = mosaic_shards(1, PAIRS)
    # Both read the same files, and neither waits for the hub.
    model = snapshot(SIGLIP).download()
    scores, cache = jobs.out("ours") / "scores", jobs.out("ours") / "cache"
    peer = jobs.out("peer") / "vectors.npz"
    options = "--model", model, "--precision", "float32", "--device", "cpu", "--cache", cache
    # Compiles our kernels, and brings the weights and the libraries into memory for both.
    jobs.clear("ours")
    jobs.equipoise("score", *mosaic_shards(1, 16), *options, "--out", scores)
    rivals = {
        "ours": lambda: jobs.equipoise("score", shard, *options, "--out", scores),
        "peer": lambda: jobs.python("-m", "benchmarks.hub_peer", model, peer, shard),
    }
    seconds = median_seconds(rivals, before_each=jobs.clear)

    expected, manifest = np.load(peer), json.loads((scores / "_scores.json").read_text())
    samples = list(webdataset.WebDataset(str(shard), shardshuffle=False))
    for tower, member in (("image", "jpg"), ("text", "txt")):
        fingerprint = manifest["scorers"][0][f"{tower}_encoder"]["fingerprint"]
        stored = VectorCache(str(cache), fingerprint).contents()
        vectors = stored.locate(digests_of(each[member] for each in samples)).read()
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        require(np.allclose(vectors, expected[tower], atol=1e-4), f"the {tower} vectors are equal")
    cosines = pl.read_parquet(scores / "*.parquet")["cosine"]
    require(np.allclose(cosines, expected["cosine"], atol=1e-3), "the cosines are equal")
    work = f"`score` with SigLIP in float32, on {PAIRS} pairs"
    return [speedup(work, "a transformers script with a `DataLoader`", *seconds.values())]
