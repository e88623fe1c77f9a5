"""`equipoise train`."""

import math
from dataclasses import asdict, replace
from typing import Any

from equipoise.pipeline.errors import InputError
from equipoise.pipeline.formats import storage
from equipoise.pipeline.runtime.progress import log
from equipoise.pipeline.runtime.reach import check_every_node_reaches
from equipoise.pipeline.runtime.session import ray_session
from equipoise.training.config import TrainConfig
from equipoise.training.features import FEATURES
from equipoise.training.fitting import journal, trials, workers
from equipoise.training.fitting.batches import Pairs, Selection
from equipoise.training.fitting.loop import evenly_spaced
from equipoise.training.fitting.source import Source
from equipoise.training.machines import Crew, plan_crew, run_tasks
from equipoise.training.model import MODEL, WEIGHTS, SavedModel, checkpoint_url
from equipoise.training.recipe import Recipe

MIN_STEPS = 200


def train(config: TrainConfig) -> SavedModel:
    """Train heads on the source, embedding it first if need be. Run again, it resumes."""
    out, source, recipe = storage.absolute(config.out), Source(config), config.recipe()
    kept = {"holdout": config.holdout, "checkpoints": config.checkpoints}
    with MODEL.claim(out, {**source.identity, **asdict(recipe), **kept}, config.overwrite):
        if not MODEL.is_finished(out):
            with ray_session(config.address):
                _train(config, Pairs(Selection(source.features(), config.holdout)), out)
        MODEL.remove_work(out)
    return SavedModel.open(out)


def _train(config: TrainConfig, pairs: Pairs, out: str) -> None:
    features = pairs.features
    check_every_node_reaches([f"{features.url}/{FEATURES.manifest}"], out)
    held = trials.held_out_pairs(pairs) if config.holdout else None
    recipe = _sized(config.recipe(), pairs.size)
    crew = plan_crew(config.device, config.workers)
    if crew.device == "cpu" and not config.workers:
        crew = replace(crew, size=1)

    tried = _try_rates(pairs.selection, recipe, crew, out)
    rate = trials.best_rate(list(tried), list(tried.values())) if tried else None
    recipe = recipe.changed(learning_rates=rate and (rate,))
    checkpoints = evenly_spaced(recipe.steps or 0, config.checkpoints)
    log.info("training for %s steps on %d %s worker(s)", recipe.steps, crew.size, crew.device)
    workers.fit(workers.Assignment(pairs.selection, recipe, checkpoints, out), crew)

    storage.write_bytes(
        f"{out}/{WEIGHTS}", storage.read_bytes(checkpoint_url(out, checkpoints[-1]))
    )
    losses = journal.join_pieces(out)["loss"]
    manifest: dict[str, Any] = {
        "image_encoder": asdict(features.image_encoder),
        "text_encoder": asdict(features.text_encoder),
        "image_width": features.image_width,
        "text_width": features.text_width,
        "features": features.digest,
        "pairs": pairs.size,
        "recipe": asdict(recipe),
        "checkpoints": checkpoints,
        "trials": [{"learning_rate": rate, "recall": score} for rate, score in tried.items()],
        "loss": losses.tail(max(1, len(losses) // 20)).mean(),
    }
    learnt = SavedModel(out, manifest).checkpoint()
    MODEL.finish(out, manifest | {"held_out": held and trials.held_out_recall(learnt, held)})


def _sized(recipe: Recipe, pairs: int) -> Recipe:
    if pairs < 2:
        raise InputError(f"Contrastive training needs at least 2 pairs, and there are {pairs}.")
    if pairs < recipe.batch_size:
        log.warning("There are only %d pairs, so that is the batch size.", pairs)
    size = min(recipe.batch_size, pairs)
    steps = recipe.steps or max(MIN_STEPS, math.ceil(recipe.epochs * pairs / size))
    return replace(recipe, batch_size=size, steps=steps)


def _try_rates(
    selection: Selection, recipe: Recipe, crew: Crew, out: str
) -> dict[float, float | None]:
    """Each rate's held-out recall, where there is a choice."""
    if len(recipe.learning_rates) == 1:
        return {}
    urls = {rate: f"{out}/work/trial-{n}.json" for n, rate in enumerate(recipe.learning_rates)}
    untried = [rate for rate, url in urls.items() if not storage.exists(url)]
    calls = ((selection, recipe, rate, crew.device) for rate in untried)
    scores = run_tasks("trying learning rates", trials.trial, calls, len(untried), crew.gpus)
    for rate, score in zip(untried, scores, strict=True):
        storage.write_json(urls[rate], score)
    return {rate: storage.read_json(url) for rate, url in urls.items()}
