"""`equipoise train`."""

import math
from dataclasses import asdict, replace
from typing import Any

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.execution.workers import Workers
from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import log
from equipoise.training.config import TrainConfig
from equipoise.training.devices import (
    local_gpus,
    one_core_per_task,
    plan_workers,
    start_torch_engine,
)
from equipoise.training.features import FEATURES
from equipoise.training.fitting import journal, trials
from equipoise.training.fitting.assignment import Assignment
from equipoise.training.fitting.batches import Selection, TrainingPairs
from equipoise.training.fitting.loop import evenly_spaced
from equipoise.training.fitting.replica import Replica
from equipoise.training.fitting.source import Source
from equipoise.training.model import MODEL, WEIGHTS, SavedModel, checkpoint_url
from equipoise.training.recipe import Recipe
from equipoise.training.word_features import features_for

MIN_STEPS = 200


def train(config: TrainConfig) -> SavedModel:
    """Train projection heads on frozen features, and write the model to `config.out`.

    If the source is a pool or a run, it is embedded first. Called again, it resumes.

    Returns:
        The model's folder. Give its `url` to `load_model`, or to `EvalConfig` as `model`.

    Raises:
        InputError: If the input or the options are bad, or `config.out` holds the results of a
            different job and `config.overwrite` is not set.
        JobError: If storage or the cluster fails. Call the function again to resume.
    """
    if config.engine == "inline" and (config.workers or 1) > 1:
        raise InputError("--engine inline trains on one worker; leave out --workers or --engine.")
    out, source, recipe = storage.absolute(config.out), Source(config), config.recipe()
    kept = {"holdout": config.holdout, "checkpoints": config.checkpoints}
    with MODEL.claim(
        out,
        {**source.identity, **asdict(recipe), **kept},
        config.overwrite,
        source.changed_image(),
    ) as folder:
        if not folder.is_finished:
            has_several_workers = (config.workers or local_gpus(config.device)) > 1
            with start_torch_engine(config, needs_ray=has_several_workers) as engine:
                features = features_for(recipe, source.features())
                _train(engine, config, TrainingPairs(Selection(features, config.holdout)), out)
        folder.remove_work()
    return SavedModel.open(out)


def _train(engine: Engine, config: TrainConfig, pairs: TrainingPairs, out: str) -> None:
    features = pairs.features
    engine.check_reach([f"{features.url}/{FEATURES.manifest}"], out)
    held = trials.held_out_pairs(pairs) if config.holdout else None
    recipe = _sized(config.recipe(), pairs.size)
    workers = plan_workers(engine, config.device, config.workers)
    if engine.is_local or (workers.device == "cpu" and not config.workers):
        workers = replace(workers, count=1)

    tried = _try_rates(config, pairs.selection, recipe, workers, out)
    rate = trials.best_rate(list(tried), list(tried.values())) if tried else None
    recipe = recipe.changed(learning_rates=rate and (rate,))
    checkpoints = evenly_spaced(recipe.steps or 0, config.checkpoints)
    log.info(
        "training for %s steps on %d %s worker(s)", recipe.steps, workers.count, workers.device
    )
    _fit(engine, Assignment(pairs.selection, recipe, checkpoints, out), workers)

    storage.write_bytes(
        f"{out}/{WEIGHTS}", storage.read_bytes(checkpoint_url(out, checkpoints[-1]))
    )
    losses = journal.join_pieces(out)["loss"]
    manifest: dict[str, Any] = {
        "image_encoder": features.image_encoder.as_json(),
        "text_encoder": features.text_encoder.as_json(),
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


def _fit(engine: Engine, assignment: Assignment, workers: Workers) -> None:
    if engine.is_local:
        with one_core_per_task():
            assignment.train(Replica(device=workers.device))
    else:
        # Importing Ray Train takes seconds.
        from equipoise.training.fitting.workers import fit

        fit(assignment, workers)


def _sized(recipe: Recipe, pairs: int) -> Recipe:
    if pairs < 2:
        raise InputError(f"Contrastive training needs at least 2 pairs, and there are {pairs}.")
    if pairs < recipe.batch_size:
        log.warning("There are only %d pairs, so that is the batch size.", pairs)
    size = min(recipe.batch_size, pairs)
    steps = recipe.steps or max(MIN_STEPS, math.ceil(recipe.epochs * pairs / size))
    return replace(recipe, batch_size=size, steps=steps)


def _try_rates(
    config: TrainConfig, selection: Selection, recipe: Recipe, workers: Workers, out: str
) -> dict[float, float | None]:
    """Measure each rate's held-out recall, where there is a choice."""
    if len(recipe.learning_rates) == 1:
        return {}
    runs = [(selection, replace(recipe, learning_rates=(rate,))) for rate in recipe.learning_rates]
    is_long = len(runs) * (recipe.steps or 0) >= trials.LOCAL_STEPS
    with start_torch_engine(config, needs_ray=is_long) as engine, one_core_per_task():
        scores = WorkFolder(out, "trials").commit_each(
            engine, "trying learning rates", _trial, runs, workers.device, gpus=workers.gpus
        )
    return dict(zip(recipe.learning_rates, scores, strict=True))


def _trial(number: int, run: tuple[Selection, Recipe], device: str) -> float | None:
    return trials.trial(run, device)
