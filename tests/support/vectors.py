"""Pools that ship with vectors, in each layout."""

from pathlib import Path

import numpy as np
import polars as pl

from support.pools import uid


def topics(pairs=900, widths=(24, 16), shared=False, seed=0, wrong=0.2):
    """A table and its matrices. Half of it is topic 0, and a share of its captions are wrong."""
    rng = np.random.default_rng(seed)
    topic = np.where(rng.random(pairs) < 0.5, 0, rng.integers(1, 60, pairs))
    meaning = rng.normal(size=(60, 12))[topic] + 0.4 * rng.normal(size=(pairs, 12))
    maps = [rng.normal(size=(12, width)) for width in widths]
    images, texts = (
        meaning @ each + 0.5 * rng.normal(size=(pairs, each.shape[1]))
        for each in ([maps[0]] * 2 if shared else maps)
    )
    is_wrong = rng.random(pairs) < wrong
    texts[is_wrong] = texts[rng.choice(np.flatnonzero(topic), is_wrong.sum())]
    table = pl.DataFrame({"uid": map(uid, range(pairs)), "topic": topic, "is_wrong": is_wrong})
    table = table.with_columns(text=pl.format("topic {}", "topic"))
    return table, images.astype(np.float16), texts.astype(np.float16)


def write_vectors(folder, table, images, texts, layout="npz", files=3):
    folder = Path(folder)
    for name in ("metadata", "img_emb", "text_emb") if layout == "clip-retrieval" else ("",):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(table)), files)):
        arrays, stem = {"b32_img": images[rows], "b32_txt": texts[rows]}, folder / f"{number:03d}"
        if layout == "clip-retrieval":
            table[rows].write_parquet(folder / f"metadata/metadata_{number:03d}.parquet")
            for name, matrix in zip(("img_emb", "text_emb"), arrays.values(), strict=True):
                np.save(folder / f"{name}/{name}_{number:03d}.npy", matrix)
        elif layout in ("columns", "jsonl"):
            lists = table[rows].with_columns(
                image_embedding=images[rows].astype(float),
                text_embedding=pl.Series(texts[rows].tolist()),
            )
            lists.write_ndjson(f"{stem}.jsonl") if layout == "jsonl" else lists.write_parquet(
                f"{stem}.parquet"
            )
        else:
            table[rows].write_parquet(f"{stem}.parquet", row_group_size=100)
            if layout == "by column":
                arrays = {name: np.asfortranarray(each) for name, each in arrays.items()}
            (np.savez_compressed if layout == "compressed" else np.savez)(stem, **arrays)
    return folder
