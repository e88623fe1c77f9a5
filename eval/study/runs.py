"""One run of a study: train, and score every checkpoint on every problem."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import polars as pl
from torch import Tensor

from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.eval.encoded import Problem
from equipoise.eval.metrics import Evaluator, Metrics
from equipoise.training.fitting.batches import Selection, TrainingPairs
from equipoise.training.fitting.loop import Loop, evenly_spaced
from equipoise.training.fitting.replica import Replica
from equipoise.training.recipe import PRESETS, Preset, Recipe

DEPTHS = (1, 5, 10)


@dataclass(frozen=True)
class Arm:
    """A point of the grid. It is run once for each seed."""

    curation: str
    size: int
    preset: Preset
    k: int
    batch_size: int
    text_encoder: str
    # The samples that a run sees in all.
    budget: int

    def recipe(self, seed: int) -> Recipe:
        """Return the training recipe of this arm for one seed."""
        steps = self.budget // self.batch_size
        preset = PRESETS[self.preset]()
        return replace(preset, k=self.k, batch_size=self.batch_size, steps=steps, seed=seed)


@dataclass(frozen=True)
class EvalTask:
    """`rare` marks the captions of a retrieval problem that are also scored apart."""

    problem: Problem
    rare: Tensor | None = None


def run(
    job: tuple[Selection, Recipe],
    checkpoints: int,
    eval_tasks: dict[str, list[EvalTask]],
    device: str,
) -> pl.DataFrame:
    """Train one run with the loop of `train`, and score it. `eval_tasks` go by features' digest."""
    selection, recipe = job
    reuse_freed_memory()
    loop = Loop(TrainingPairs(selection), recipe, Replica(device=device))
    scored_at, rows = evenly_spaced(loop.steps, checkpoints), []
    for step in loop.run():
        if step.number not in scored_at:
            continue
        learnt = loop.checkpoint()
        rows += [
            {
                "learning_rate": recipe.learning_rates[0],
                "step": step.number,
                "pairs_seen": step.number * recipe.batch_size,
                "dataset": eval_task.problem.dataset,
                "task": eval_task.problem.task,
                "offsets": offsets,
                "metric": metric,
                "value": value,
            }
            for eval_task in eval_tasks[selection.features.digest]
            for offsets, metrics in _score(
                Evaluator(eval_task.problem, learnt, device), eval_task.rare
            )
            for metric, value in metrics.items()
            if value is not None
        ]
    return pl.DataFrame(rows)


def _score(evaluator: Evaluator, rare: Tensor | None) -> Iterator[tuple[bool, Metrics]]:
    for offsets in (False,) if evaluator.problem.task == "linear_probe" else (False, True):
        if rare is None:
            yield offsets, evaluator.metrics(offsets, DEPTHS)
            continue
        rankings = evaluator.rankings(offsets, max(DEPTHS))
        apart = {
            f"{name}_image_retrieval_recall@{depth}": float(found[:, :depth].any(1).double().mean())
            for name, queries in (("rare", rare), ("common", ~rare))
            if len(found := rankings.images_found[queries])
            for depth in DEPTHS
        }
        yield offsets, {**rankings.metrics(DEPTHS), **apart}
