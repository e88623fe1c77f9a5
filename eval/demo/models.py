"""The demo's second half: embed, train and evaluate on drawn shapes, with no download."""

import json
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from equipoise.core.files import storage
from equipoise.eval import CompareConfig, compare
from equipoise.eval.config import EvalConfig
from equipoise.eval.demo.pool import COLOURS, SHAPES, draw, tar_of, write_once, write_pool
from equipoise.eval.job import evaluate
from equipoise.pipeline import ScoreConfig, score
from equipoise.training import EmbedConfig, TrainConfig, embed, train

CLASSES = list(product(COLOURS, SHAPES))
WRONG_SHARE = 0.3
_IMAGES_PER_CLASS = 5
_ENCODERS: dict[str, Any] = {"image_encoder": "builtin:patches", "text_encoder": "builtin:words"}
_STUDY = """\
title = "Curating a noisy synthetic pool for a short training run"
pool = {pool}
image_encoder = "builtin:patches"
text_encoders = ["builtin:words"]
datasets = [{test_set}]
presets = ["words"]
k = [1]
batch_sizes = [32]
pairs_seen = 3200
checkpoints = 1

[curation.budget]
scores = {scores}
budget = true

[curation.scores]
scores = {scores}
size = "auto"

[curation."random tenth"]
method = "none"
size = 300
"""


def train_and_score(run: str, folder: str) -> dict[str, Any]:
    """The zero-shot result of heads trained on a curated run of the synthetic pool."""
    cache = f"{folder}/cache"
    embedding = EmbedConfig(
        shards=(run,),
        out=f"{folder}/features",
        cache=cache,
        **_ENCODERS,
    )
    features = embed(embedding)
    model = train(
        TrainConfig(source=(features.url,), out=f"{folder}/model", checkpoints=1, workers=1)
    )
    test_set, out = _write_test_set(f"{folder}/shapes"), f"{folder}/results.json"
    (result,) = evaluate(EvalConfig(model=model.url, dataset=(test_set,), cache=cache, out=out))
    return result


def compare_curations(folder: str) -> dict[str, float]:
    """Train equally long on a noisy pool and on curations of it, and return each accuracy."""
    pool = write_pool(f"{folder}/noisy", wrong_share=WRONG_SHARE).shards
    cache, scores = f"{folder}/cache", f"{folder}/scores"
    score(ScoreConfig(pool=(pool,), out=scores, cache=cache, **_ENCODERS))
    paths = {"pool": pool, "test_set": _write_test_set(f"{folder}/shapes"), "scores": scores}
    study = _STUDY.format(**{name: json.dumps(path) for name, path in paths.items()})
    storage.write_bytes(f"{folder}/study.toml", study.encode())
    config = CompareConfig(study=f"{folder}/study.toml", out=f"{folder}/study", cache=cache)
    results = compare(config).results.filter(metric="acc1", offsets=False)
    means = dict(results.group_by("curation", maintain_order=True).agg(pl.mean("value")).rows())
    # A study keeps the name `random` for its own arms.
    return {name.removesuffix(" tenth"): mean for name, mean in means.items()}


def _write_test_set(folder: str) -> str:
    """New drawings, as many of a rare shape as of a common one, in clip-benchmark's layout."""
    # The pool's drawings are seeded by one number each, so this seed is none of theirs.
    generator, members = np.random.default_rng([0, 1]), []
    for number, (label, _) in enumerate(product(range(len(CLASSES)), range(_IMAGES_PER_CLASS))):
        colour, shape = CLASSES[label]
        members += [
            (f"{number:04d}.jpg", draw(shape, colour, generator)),
            (f"{number:04d}.cls", b"%d" % label),
        ]
    for name, content in {
        "test/0.tar": tar_of(members),
        "test/nshards.txt": b"1\n",
        "classnames.txt": "".join(f"{colour} {shape}\n" for colour, shape in CLASSES).encode(),
        "zeroshot_classification_templates.txt": b"a {c}\na photo of a {c}\n",
    }.items():
        write_once(f"{folder}/{name}", content)
    return folder
