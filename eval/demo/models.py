"""The demo's second half: embed, train and evaluate on drawn shapes, with no download."""

from itertools import product
from typing import Any

import numpy as np

from equipoise.core.execution.session import ray_session
from equipoise.eval.config import EvalConfig
from equipoise.eval.demo.pool import COLOURS, SHAPES, draw, tar_of, write_once
from equipoise.eval.job import evaluate
from equipoise.training import EmbedConfig, TrainConfig, embed, train

CLASSES = list(product(COLOURS, SHAPES))
_IMAGES_PER_CLASS = 5


def train_and_score(run: str, folder: str) -> dict[str, Any]:
    """The zero-shot result of heads trained on a curated run of the synthetic pool."""
    cache = f"{folder}/cache"
    embedding = EmbedConfig(
        shards=(run,),
        image_encoder="builtin:patches",
        text_encoder="builtin:words",
        out=f"{folder}/features",
        cache=cache,
        workers=1,
    )
    with ray_session("local"):
        features = embed(embedding)
        model = train(TrainConfig(source=(features.url,), out=f"{folder}/model", checkpoints=1))
    test_set, out = _write_test_set(f"{folder}/shapes"), f"{folder}/results.json"
    (result,) = evaluate(EvalConfig(model=model.url, dataset=(test_set,), cache=cache, out=out))
    return result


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
