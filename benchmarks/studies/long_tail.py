"""Flickr8k with a long tail of topics, as web pools have.

    python -m benchmarks.studies.long_tail FOLDER

The rule was fixed before any model was trained on its result:

1. k-means, with seed 0, cuts the 6,000 photos into 50 topics by the TF-IDF of their captions.
2. Topics are ranked by size, and rank r gets a share of 6,000 places proportional to 1 / r^1.5.
3. A topic with fewer places than photos keeps a random subset. One with more repeats its photos
   as evenly as it can. Every photo keeps its five captions.
"""

import json
import sys
from pathlib import Path

import numpy as np
import webdataset
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfVectorizer

from benchmarks.harness import DATA

TOPICS, EXPONENT, SEED = 50, 1.5, 0


def long_tailed(texts: list[str], topics: int = TOPICS) -> np.ndarray:
    """The photo in each place of the new pool."""
    words = TfidfVectorizer(stop_words="english", min_df=2).fit_transform(texts)
    topic = KMeans(topics, n_init=1, random_state=SEED).fit_predict(words)
    shares = np.arange(1, topics + 1) ** -EXPONENT
    places = np.diff(np.round(np.cumsum([0, *shares]) / shares.sum() * len(texts))).astype(int)
    generator = np.random.default_rng(SEED)
    by_size = np.argsort(-np.bincount(topic), kind="stable")
    chosen = [
        np.resize(generator.permutation(np.flatnonzero(topic == each)), count)
        for each, count in zip(by_size, places, strict=True)
    ]
    return generator.permutation(np.concatenate(chosen))


def main(folder: Path) -> None:
    shards = sorted(map(str, (DATA / "flickr8k" / "pool").glob("*.tar")))
    photos = list(webdataset.WebDataset(shards, shardshuffle=False))
    chosen = long_tailed([" ".join(json.loads(photo["json"])["captions"]) for photo in photos])
    folder.mkdir(parents=True, exist_ok=True)
    with webdataset.ShardWriter(f"{folder}/%05d.tar", maxcount=1000, verbose=0, mtime=0) as writer:
        for place, photo in enumerate(photos[each] for each in chosen):
            writer.write({"__key__": f"{place:06d}", "jpg": photo["jpg"], "json": photo["json"]})
    print(f"{len(chosen):,} places, {len(set(chosen)):,} distinct photos: {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
