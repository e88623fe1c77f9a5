"""Do self-labelled clusters of real captions collapse without balancing, and stay even with it?

Two captions of one Flickr8k photo are two views. A linear head and the cluster vectors are trained
on frozen MiniLM features by swapped prediction, and judged on photos that were held out.

    python -m benchmarks.self_labelling
"""

import json
import statistics
import tarfile

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from benchmarks.harness import DATA, SCRATCH
from equipoise.training.assignments import swapped_prediction_loss

PHOTOS, HELD_OUT = 3_000, 1_000
CLUSTERS, WIDTH = 32, 64
STEPS, BATCH, LEARNING_RATE = 500, 256, 3e-3
SEEDS = range(3)


def caption_pairs() -> list[list[str]]:
    pairs: list[list[str]] = []
    for path in sorted((DATA / "flickr8k" / "pool").glob("*.tar")):
        with tarfile.open(path) as shard:
            records = (shard.extractfile(each) for each in shard if each.name.endswith(".json"))
            pairs += [json.load(record)["captions"][:2] for record in records if record]
    if len(pairs) < PHOTOS:
        raise SystemExit(f"Flickr8k is not in {DATA}; set EQUIPOISE_SHARED.")
    return pairs[:PHOTOS]


def features() -> Tensor:
    """Views × photos × 384, encoded once."""
    cache = SCRATCH / f"self-labelling-{PHOTOS}.npy"
    if not cache.exists():
        from sentence_transformers import SentenceTransformer

        encoder = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")
        views = [encoder.encode(list(view)) for view in zip(*caption_pairs(), strict=True)]
        SCRATCH.mkdir(parents=True, exist_ok=True)
        np.save(cache, views)
    return torch.from_numpy(np.load(cache))


def held_out_labels(views: Tensor, k: int, steps: int, seed: int) -> Tensor:
    """Each caption's nearest cluster. No balancing is applied here, so evenness was learned."""
    torch.manual_seed(seed)
    head = torch.nn.Linear(views.shape[-1], WIDTH)
    centres = torch.nn.Parameter(torch.randn(WIDTH, CLUSTERS))
    optimiser = torch.optim.Adam([*head.parameters(), centres], LEARNING_RATE)

    def scores(batch: Tensor) -> Tensor:
        return normalize(head(batch), dim=-1) @ normalize(centres, dim=0)

    for _ in range(steps):
        batch = HELD_OUT + torch.randperm(PHOTOS - HELD_OUT)[:BATCH]
        first, second = scores(views[:, batch])
        optimiser.zero_grad()
        swapped_prediction_loss(first, second, k).backward()
        optimiser.step()
    return scores(views[:, :HELD_OUT]).argmax(dim=-1)


def measures(labels: Tensor) -> list[float]:
    shares = labels.flatten().bincount() / labels.numel()
    return [
        float(torch.special.entr(shares).sum().exp()),
        100 * float(shares.max()),
        100 * float((labels[0] == labels[1]).float().mean()),
        100 * float(shares.square().sum()),
    ]


def main() -> None:
    views = features()
    print("| training | effective clusters | largest, % | views agree, % | by chance, % |")
    print("|---|---|---|---|---|")
    runs = [
        ("none", 0, 0),
        ("unbalanced, k = 0", 0, STEPS),
        ("k = 2", 2, STEPS),
        ("k = 6", 6, STEPS),
    ]
    for name, k, steps in runs:
        results = [measures(held_out_labels(views, k, steps, seed)) for seed in SEEDS]
        cells = [
            f"{statistics.mean(column):.1f} ± {statistics.stdev(column):.1f}"
            for column in zip(*results, strict=True)
        ]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
