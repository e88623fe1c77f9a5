"""How much of what an exact search finds `nearest` finds too, on the web pool."""

from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import jobs
from benchmarks.harness import DATA, Row, require

_QUERIES, _CLOSE = 10_000, 0.95


def recall(scores: Path) -> Row:
    found = pl.read_parquet(scores / "*.parquet")["nearest"].to_numpy()
    arrays = map(np.load, sorted((DATA / "web/pool").glob("*.npz")))
    images = np.concatenate([z[name] for z in arrays for name in z if name.endswith("_img")])
    images = images.astype(np.float32)
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    rows = np.sort(np.random.default_rng(0).choice(len(images), _QUERIES, replace=False))

    def exactly(own: np.ndarray) -> np.ndarray:
        return (images[own] @ images[: own[-1]].T).max(
            1, initial=-1, where=np.arange(own[-1]) < own[:, None]
        )

    exact, found = np.concatenate(list(map(exactly, np.split(rows, 20)))), found[rows]
    require((found <= exact + 1e-3).all(), "no cosine is made up")
    hits = found[exact > _CLOSE] > _CLOSE
    detail = f"{hits.sum()} of {len(hits)}, among {_QUERIES:,} random pairs"
    return Row(f"`nearest` above {_CLOSE}", "an exact search", 100 * hits.mean(), "%", detail)


def measure() -> list[Row]:
    jobs.clear("nearest")
    jobs.equipoise("score", DATA / "web/pool", "--out", jobs.out("nearest"))
    return [recall(jobs.out("nearest"))]
