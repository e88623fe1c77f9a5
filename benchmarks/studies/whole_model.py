"""Trains a small whole model from nothing, on each arm of a study of the skewed pool.

python -m benchmarks.studies.whole_model STUDY.toml OUT

The image tower is four convolutions on thumbnails of 32 pixels, and the text tower is that of the
preset `words`. The script resumes, and writes `results.parquet` as `compare` does.
"""

import io
import math
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import cache
from itertools import pairwise, product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl
import torch
from PIL import Image, ImageOps
from torch import nn
from torch.nn import functional

from benchmarks.harness import DATA
from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.eval.encoded import Problem
from equipoise.eval.job import plan_tasks
from equipoise.eval.metrics import Evaluator
from equipoise.eval.study.config import WHOLE_POOL, read_study
from equipoise.eval.study.differences import with_mean_over_tasks
from equipoise.eval.study.runs import Arm
from equipoise.eval.study.subsets import curate_config
from equipoise.pipeline import curate
from equipoise.training import balanced_clip_loss
from equipoise.training.encoders.word_ids import word_ids
from equipoise.training.heads import WordHead

ONE_PASS, BATCH, SIDE, DIMENSIONS, SCALE = 102_400, 256, 32, 128, 14
CHANNELS = (3, 16, 32, 64, 128)
LEARNING_RATE, WEIGHT_DECAY = 3e-3, 0.2
PASSES = (1, 4)
# The whole pool is also trained for two passes, to tell how long it needs to match another arm.
WHOLE_POOL_PASSES = (1, 2, 4)


@cache
def load_pool() -> tuple[torch.Tensor, torch.Tensor]:
    """Return each pair's thumbnail and word ids."""
    images, captions = [], []
    for path in sorted((DATA / "web/pool").glob("*.parquet")):
        captions.append(pl.read_parquet(path)["text"].fill_null(""))
        sheet = np.array(Image.open(DATA / f"web/thumbnails/{path.stem}.jpg").convert("RGB"))
        tiles = sheet.reshape(-1, SIDE, sheet.shape[1] // SIDE, SIDE, 3).swapaxes(1, 2)
        images.append(tiles.reshape(-1, SIDE, SIDE, 3)[: len(captions[-1])])
    return torch.from_numpy(np.concatenate(images)), word_ids(pl.concat(captions))


@cache
def load_problems(datasets: tuple[str, ...]) -> list[Problem]:
    """Return each task with thumbnails and word ids, where a problem usually has features."""
    problems = []
    for dataset, task in plan_tasks(datasets, (), None, None):
        examples = list(dataset.examples("test"))
        images = torch.from_numpy(np.stack([thumbnail(each.picture) for each in examples]))
        if dataset.is_retrieval:
            texts, labels = [text for each in examples for text in each.target], range(len(images))
            owners = [number for number, each in enumerate(examples) for _ in each.target]
        else:
            texts, labels = dataset.prompts(), [each.target for each in examples]
            owners = np.arange(len(dataset.classes)).repeat(len(dataset.templates))
        labels, owners = torch.tensor(labels), torch.tensor(owners)
        problems.append(Problem(dataset.name, task, images, labels, word_ids(texts), owners))
    return problems


def thumbnail(content: bytes) -> np.ndarray:
    """Shrink the centre square of an image, as the pool's thumbnails were made."""
    return np.array(ImageOps.fit(Image.open(io.BytesIO(content)).convert("RGB"), (SIDE, SIDE)))


class ImageTower(nn.Sequential):
    """Four convolutions that each halve the image, and a projection."""

    def __init__(self) -> None:
        layers = []
        for before, after in pairwise(CHANNELS):
            convolution = nn.Conv2d(before, after, 3, stride=2, padding=1, bias=False)
            layers += [convolution, nn.BatchNorm2d(after), nn.ReLU(inplace=True)]
        super().__init__(*layers, nn.Flatten(), nn.Linear(4 * CHANNELS[-1], DIMENSIONS))
        self.to(memory_format=torch.channels_last)

    def forward(self, thumbnails: torch.Tensor) -> torch.Tensor:
        pixels = thumbnails.permute(0, 3, 1, 2).float().sub_(128).div_(64)
        return functional.normalize(super().forward(pixels))


def train(copies: np.ndarray, budget: int, seed: int) -> tuple[ImageTower, WordHead]:
    """Train both towers with the CLIP loss, on these copies of each pair."""
    (images, ids), rng = load_pool(), np.random.default_rng(seed)
    counts = Counter(ids[ids > 0].long().tolist())
    torch.manual_seed(seed)
    image_tower = ImageTower()
    text_tower = WordHead(sorted(word for word in counts if counts[word] > 1), DIMENSIONS)
    text_tower.initialise(torch.Generator().manual_seed(seed))
    parameters = [*image_tower.parameters(), *text_tower.parameters()]
    optimizer = torch.optim.AdamW(parameters, weight_decay=WEIGHT_DECAY, fused=True)
    rows, steps = np.repeat(np.arange(len(copies)), copies), budget // BATCH
    order = np.concatenate([rng.permutation(rows) for _ in range(math.ceil(budget / len(rows)))])
    for step, batch in enumerate(torch.from_numpy(order[:budget]).split(BATCH)):
        warmup, decay = min(1, 20 * (step + 1) / steps), (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * warmup * decay
        thumbnails = images[batch]
        thumbnails[::2] = thumbnails[::2].flip(2)
        loss = balanced_clip_loss(SCALE * image_tower(thumbnails) @ text_tower(ids[batch]).T, k=1)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return image_tower.eval(), text_tower


def run(arm: Arm, seed: int, copies: np.ndarray, datasets: tuple[str, ...]) -> pl.DataFrame:
    """Train one model, and return its metrics on every task."""
    torch.set_num_threads(1)
    reuse_freed_memory()
    (image_tower, text_tower), rows = train(copies, arm.budget, seed), []
    for problem in load_problems(datasets):
        with torch.no_grad():
            images, texts = image_tower(problem.images), text_tower(problem.others)
        metrics = Evaluator(replace(problem, images=images, others=texts), None).metrics(False, [5])
        same = asdict(arm) | {"seed": seed, "pairs_seen": arm.budget, "offsets": False}
        same |= {"dataset": problem.dataset, "task": problem.task}
        rows += [same | {"metric": name, "value": value} for name, value in metrics.items()]
    return pl.DataFrame(rows)


def main(location: str, out: Path) -> None:
    study, started = read_study(location), {}
    arms = [*product([WHOLE_POOL], WHOLE_POOL_PASSES), *product(study.curations, PASSES)]
    (out / "runs").mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), get_context("spawn")) as workers:
        for seed, (name, passes) in product(study.grid.seeds, arms):
            if (path := out / f"runs/{name} {passes} {seed}.parquet").exists():
                continue
            budget, copies = passes * ONE_PASS, np.ones(len(load_pool()[0]), int)
            if name != WHOLE_POOL:
                config = curate_config(study, name, f"{out}/curation", len(copies), budget, seed)
                copies = curate(config).samples().select("copies").collect().to_series().to_numpy()
            arm = Arm(name, int(copies.sum()), "words", 1, BATCH, "learnt:words", budget)
            started[path] = workers.submit(run, arm, seed, copies, study.grid.datasets)
        for path, results in started.items():
            results.result().write_parquet(path)
            print(f"trained {path.stem}", flush=True)
    results = pl.read_parquet(out / "runs/*.parquet")
    with_mean_over_tasks(results).write_parquet(out / "results.parquet")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
