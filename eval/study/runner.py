"""The grid of a study as tasks, each of which leaves a file under runs/."""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from dataclasses import asdict, fields, replace
from itertools import product
from typing import Any

import polars as pl

from equipoise.core.digest import digest_of
from equipoise.core.execution.engine import Engine, Shared
from equipoise.core.files import storage
from equipoise.core.files.arrow import read_parquet, write_parquet
from equipoise.eval.config import Task
from equipoise.eval.datasets import Dataset
from equipoise.eval.encoded import Encoders
from equipoise.eval.job import local_device
from equipoise.eval.study.config import RANDOM, WHOLE_POOL, CompareConfig, Study
from equipoise.eval.study.runs import Arm, EvalTask, run
from equipoise.eval.study.subsets import Subsets
from equipoise.pipeline.scoring.options import WorkerOptions
from equipoise.training.config import EmbedConfig
from equipoise.training.devices import one_core_per_task, plan_workers, start_torch_engine
from equipoise.training.embedding.cache import cache_folder
from equipoise.training.embedding.job import embed
from equipoise.training.encoders.loading import reload_encoder
from equipoise.training.features import Features
from equipoise.training.fitting.batches import Selection
from equipoise.training.fitting.trials import LOCAL_STEPS, best_rate, trial
from equipoise.training.recipe import PRESETS, Recipe
from equipoise.training.word_features import features_for


def start_study_engine(config: CompareConfig, study: Study) -> AbstractContextManager[Engine]:
    """Start the engine for a study. `auto` takes Ray if its runs have many steps in all."""
    grid = study.grid
    rates = [len(PRESETS[preset]().learning_rates) for preset in grid.presets]
    runs = sum(len(grid.seeds) + (count if count > 1 else 0) for count in rates)
    # Besides the study's own curations there are a random subset and the whole pool.
    selections = (len(study.curations) + 1) * max(len(grid.sizes), 1) + bool(grid.sizes)
    steps = sum(sum(grid.pairs_seen) // size for size in grid.batch_sizes)
    total = steps * runs * selections * len(grid.k) * len(grid.text_encoders)
    return start_torch_engine(config, needs_ray=total >= LOCAL_STEPS, at_once=config.workers)


class Runner:
    """Embeds a study's pool and evaluation sets, and then trains and scores each of its runs."""

    def __init__(
        self,
        engine: Engine,
        config: CompareConfig,
        study: Study,
        out: str,
        inputs: str,
        tasks: list[tuple[Dataset, Task]],
    ) -> None:
        self.engine, self.study, self.grid, self.out = engine, study, study.grid, out
        self.workers = plan_workers(engine, config.device, config.workers)
        self.config = replace(config, cache=cache_folder(config.cache, out))
        embedded = {name: self._embed(name) for name in self.grid.text_encoders}
        self.subsets = Subsets(study, next(iter(embedded.values())), out, inputs)
        self.features = {
            (name, preset): features_for(PRESETS[preset](), embedded[name])
            for name, preset in product(embedded, self.grid.presets)
        }
        distinct = {each.digest: each for each in self.features.values()}
        self.eval_tasks = {name: self._eval_tasks(each, tasks) for name, each in distinct.items()}

    def results(self) -> pl.DataFrame:
        """Finish the runs that have no file yet, and return the metrics of all."""
        grid, arms = self.grid, self._arms()
        rates = self._learning_rates(arms)
        digests = {name: _digest(each) for name, each in self.eval_tasks.items()}

        def call(arm: Arm, seed: int) -> tuple[str, tuple[Any, ...]]:
            recipe = replace(arm.recipe(seed), learning_rates=(rates[arm],))
            selection = self._selection(arm, seed)
            digest = digests[selection.features.digest]
            url = self._url(selection, recipe, "parquet", grid.checkpoints, digest)
            return url, (selection, recipe)

        runs = list(product(arms, grid.seeds))
        urls = self._complete(
            "training",
            run,
            write_parquet,
            call,
            runs,
            grid.checkpoints,
            self.eval_tasks,
            self.workers.device,
        )
        return pl.concat(
            pl.DataFrame({**asdict(arm), "seed": seed}).join(read_parquet(url), how="cross")
            for (arm, seed), url in zip(runs, urls, strict=True)
        )

    def _arms(self) -> list[Arm]:
        """List the points of the grid, with the random subsets and the whole pool."""
        study, grid, pool = self.study, self.grid, sum(self.subsets.features.part_sizes)
        own = [name for name in study.curations if study.has_own_size(name)]
        sized = [name for name in study.curations if name not in own]
        sizes = grid.sizes or (pool,)
        has_whole_pool = sizes != (pool,) or own or len(grid.pairs_seen) > 1
        # At the size of the pool, the random arm would only repeat the whole pool's runs.
        sized = sized if has_whole_pool and not grid.sizes else [RANDOM, *sized]
        selections = [
            (name, size, budget) for budget, size, name in product(grid.pairs_seen, sizes, sized)
        ]
        selections += [
            (name, int(self.subsets.copies(name, pool, budget, grid.seeds[0]).sum()), budget)
            for budget, name in product(grid.pairs_seen, own)
        ]
        if has_whole_pool and WHOLE_POOL not in study.curations:
            selections += [(WHOLE_POOL, pool, budget) for budget in grid.whole_pool_budgets()]
        return [
            Arm(name, size, preset, k, batch, text, budget)
            for text, preset, batch, k, (name, size, budget) in product(
                grid.text_encoders, grid.presets, grid.batch_sizes, grid.k, selections
            )
        ]

    def _learning_rates(self, arms: list[Arm]) -> dict[Arm, float]:
        """Where a preset has several, each arm chooses its own, once, with the first seed."""
        seed = self.grid.seeds[0]
        grids = {arm: arm.recipe(seed).learning_rates for arm in arms}

        def call(arm: Arm, rate: float) -> tuple[str, tuple[Any, ...]]:
            selection, recipe = self._selection(arm, seed), arm.recipe(seed)
            return self._url(selection, recipe, "json", rate), (
                selection,
                replace(recipe, learning_rates=(rate,)),
            )

        trials = [(arm, rate) for arm, rates in grids.items() if len(rates) > 1 for rate in rates]
        urls = self._complete(
            "trying learning rates", trial, storage.write_json, call, trials, self.workers.device
        )
        scores = dict(zip(trials, map(storage.read_json, urls), strict=True))
        return {
            arm: best_rate(rates, [scores.get((arm, rate), 0) for rate in rates])
            for arm, rates in grids.items()
        }

    def _complete(
        self,
        label: str,
        task: Callable[[Any, *Shared], Any],
        save: Callable[[str, Any], None],
        call: Callable[..., tuple[str, tuple[Any, ...]]],
        cases: list[Any],
        *shared: *Shared,
    ) -> list[str]:
        """Run the task of each case that has no file yet, and return the files of all."""
        urls = [call(*case)[0] for case in cases]
        lacking = {
            url: case for url, case in zip(urls, cases, strict=True) if not storage.exists(url)
        }
        runs = (call(*case)[1] for case in lacking.values())
        outcomes = self.engine.stream(
            label, task, runs, *shared, total=len(lacking), gpus=self.workers.gpus
        )
        with one_core_per_task(), closing(outcomes):
            for url, outcome in zip(lacking, outcomes, strict=True):
                save(url, outcome)
        return urls

    def _selection(self, arm: Arm, seed: int) -> Selection:
        copies = self.subsets.copies(arm.curation, arm.size, arm.budget, seed)
        return Selection(self.features[arm.text_encoder, arm.preset], copies=copies)

    def _url(self, selection: Selection, recipe: Recipe, suffix: str, *more: object) -> str:
        copies = hashlib.sha256(b"" if selection.copies is None else selection.copies.tobytes())
        name = digest_of([selection.features.digest, copies.hexdigest(), asdict(recipe), *more])
        return f"{self.out}/runs/{name}.{suffix}"

    def _embed(self, text_encoder: str) -> Features:
        return embed(
            EmbedConfig(
                shards=self.grid.pool,
                vectors=self.grid.vectors,
                image_encoder=self.grid.image_encoder,
                text_encoder=text_encoder,
                image_size=self.grid.image_size,
                out=f"{self.out}/features/{digest_of(text_encoder)[:8]}",
                **self.grid.reading(),
                **{each.name: getattr(self.config, each.name) for each in fields(WorkerOptions)},
            )
        )

    def _eval_tasks(self, features: Features, tasks: list[tuple[Dataset, Task]]) -> list[EvalTask]:
        encoders = Encoders(
            reload_encoder(features.image_encoder, "image"),
            reload_encoder(features.text_encoder, "text"),
            str(self.config.cache),
            local_device("cpu" if self.workers.device == "cpu" else "auto"),
        )
        problems = (encoders.problem(dataset, task) for dataset, task in tasks)
        return [
            EvalTask(
                each,
                self.subsets.rare(each.captions) if each.captions and self.grid.keywords else None,
            )
            for each in problems
        ]


def _digest(eval_tasks: list[EvalTask]) -> str:
    digest = hashlib.sha256()
    for eval_task in eval_tasks:
        problem = eval_task.problem
        digest.update(f"{problem.dataset} {problem.task}".encode())
        for tensor in (
            problem.images,
            problem.labels,
            problem.others,
            problem.other_labels,
            eval_task.rare,
        ):
            digest.update(b"" if tensor is None else tensor.numpy().tobytes())
    return digest.hexdigest()
