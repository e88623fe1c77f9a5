"""The job on shards with `webdataset`, and with Ray Data: match, balance, keep half and write."""

import sys
from functools import cache
from itertools import chain
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import webdataset

from benchmarks import data, peers

PROCESSES = 2
SHARD_SIZE = 10_000


@cache
def _automaton():
    return peers.automaton(data.keywords())


def _choose(keys: list[str], rows: list, size: int) -> tuple[np.ndarray, set[str]]:
    weights = peers.balanced_weights(peers.as_matrix(rows, 500_000))
    return weights, set(np.array(keys)[peers.subset(weights, size)].tolist())


def _scan(shard: str) -> list[tuple[str, set[int]]]:
    only_captions = {"select_files": lambda name: name.endswith(".txt")}
    samples = list(webdataset.WebDataset([shard], shardshuffle=False, **only_captions))
    rows = peers.match(_automaton(), (sample["txt"].decode() for sample in samples))
    return [(sample["__key__"], row) for sample, row in zip(samples, rows, strict=True)]


def _write(shards: list[str], kept: set[str], pattern: str) -> None:
    only_kept = {"select_files": lambda name: name.partition(".")[0] in kept}
    samples = webdataset.WebDataset(shards, shardshuffle=len(shards), **only_kept).shuffle(5000)
    with webdataset.ShardWriter(pattern, SHARD_SIZE, encoder=False, verbose=0) as writer:
        for sample in samples:
            writer.write({name: sample[name] for name in ("__key__", "jpg", "json", "txt")})


def with_webdataset(shards: list[str], size: int, out: Path) -> np.ndarray:
    _automaton()  # Once, for the processes to inherit.
    with get_context("fork").Pool(PROCESSES) as pool:
        keys, rows = zip(*chain.from_iterable(pool.map(_scan, shards, 1)), strict=True)
        weights, kept = _choose(keys, rows, size)
        parts = range(PROCESSES)
        pool.starmap(
            _write, [(shards[at::PROCESSES], kept, f"{out}/{at}-%04d.tar") for at in parts]
        )
    return weights


def _match_batch(batch: dict) -> dict:
    rows = peers.match(_automaton(), (caption.decode() for caption in batch["txt"]))
    return {"key": batch["__key__"], "row": [np.array([*row], np.int32).tobytes() for row in rows]}


def with_ray_data(shards: list[str], size: int, out: Path) -> np.ndarray:
    import ray.data

    context = ray.data.DataContext.get_current()
    context.enable_progress_bars, context.print_on_execution_start = False, False
    captions = ray.data.read_webdataset(
        shards, decoder=None, fileselect=lambda name: name.endswith(".txt")
    )
    found = captions.map_batches(_match_batch, batch_size=None).to_pandas().sort_values("key")
    rows = [np.frombuffer(row, np.int32) for row in found["row"]]
    weights, kept = _choose(found["key"].tolist(), rows, size)
    samples = ray.data.read_webdataset(
        shards,
        decoder=None,
        fileselect=lambda name: name.partition(".")[0] in kept,
        shuffle="files",
    )
    # Shuffling within blocks, like the buffer above, spares it a full exchange.
    shuffled = samples.map_batches(
        lambda block: block.sample(frac=1), batch_size=None, batch_format="pandas"
    )
    shuffled.write_webdataset(str(out), encoder=None)
    return weights


if __name__ == "__main__":
    size, out, *shards = sys.argv[1:]
    np.save(f"{out}/weights.npy", with_webdataset(shards, int(size), Path(out)))
