"""The options of `compare`, and the study file that it reads."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

from equipoise.core.errors import InputError, quote
from equipoise.core.options import PathUse, declarations, option
from equipoise.pipeline.config import MAX_STEPS_OF_BALANCING, CurateConfig, PoolOptions
from equipoise.pipeline.scoring.options import ImageSizeOption, WorkerOptions, workers_option
from equipoise.training.recipe import MAX_BATCH, Preset

RANDOM, WHOLE_POOL = "random", "whole pool"
# As an arm's `keywords`: the list that `curate` builds from the pool, not the study's.
BUILT = "built"
# As an arm's `size`: whatever `curate` writes when it is given none.
AUTO = "auto"
MAX_RUNS = 10_000
_ENCODERS = ("image_encoder", "text_encoders")
# The study itself sets these options of `curate` for every arm.
_SET_BY_STUDY = ("seed", "shard_size", "no_shards")


@dataclass(frozen=True, kw_only=True)
class Grid(ImageSizeOption, PoolOptions):
    """The top-level keys of a study file."""

    title: str = option("The heading of the page.", "Comparison")
    pool: tuple[str, ...] = option("As for `curate`.", path=PathUse.DATA)
    vectors: str | None = option("As for `embed`.", None)
    keywords: str | None = option(
        "For curation, and to tell rare queries from common.",
        None,
        path=PathUse.DRIVER_INPUT,
        words=(BUILT,),
    )
    model: str | None = option("Stands for both encoders.", None, path=PathUse.DATA_OR_NAME)
    image_encoder: str = option("As for `embed`.", path=PathUse.DATA_OR_NAME)
    text_encoders: tuple[str, ...] = option("As for `embed`.", path=PathUse.DATA_OR_NAME)
    sizes: tuple[int, ...] = option("Pairs in each arm. Default: the pool's.", (), minimum=2)
    presets: tuple[Preset, ...] = option("As for `train`.", ("tuned",))
    k: tuple[int, ...] = option("Balancing steps.", (2,), minimum=0, maximum=MAX_STEPS_OF_BALANCING)
    batch_sizes: tuple[int, ...] = option("Batch sizes.", (256,), minimum=2, maximum=MAX_BATCH)
    seeds: tuple[int, ...] = option("Of sampling and training.", (0, 1, 2), minimum=0)
    pairs_seen: tuple[int, ...] = option(
        "Training budgets: steps × batch size.", minimum=2, is_count=True
    )
    checkpoints: int = option("Points on each learning curve.", 4, minimum=1, maximum=100)
    datasets: tuple[str, ...] = option(
        "For zero-shot classification or retrieval.", (), path=PathUse.DATA_OR_NAME
    )
    probe_datasets: tuple[str, ...] = option("For a linear probe.", (), path=PathUse.DATA_OR_NAME)
    dataset_root: str | None = option("As for `eval`.", None)

    def whole_pool_budgets(self) -> list[int]:
        """List the budgets that the whole pool is trained at.

        Of several, it also gets each doubling from half the least to twice the greatest. These
        runs tell how many samples it needs to match another arm.
        """
        budgets, step = set(self.pairs_seen), math.lcm(*self.batch_sizes)
        budget = min(budgets) // 2
        while len(self.pairs_seen) > 1 and budget <= 2 * max(self.pairs_seen):
            budgets.add(max(budget // step, 1) * step)
            budget *= 2
        return sorted(budgets)

    def reading(self) -> dict[str, Any]:
        """Return the options for reading the pool."""
        return {each.name: getattr(self, each.name) for each in fields(PoolOptions)}


@dataclass(frozen=True, kw_only=True)
class CompareConfig(WorkerOptions):
    """Which study file `compare` runs, and where it writes the results."""

    study: str = option(
        "A TOML file that names the pool, the encoders, the curations and the datasets to "
        "evaluate on. docs/studies.md describes its keys.",
        metavar="STUDY.toml",
        positional=True,
        keys_from=(CurateConfig, Grid),
    )
    out: str = option(
        "The folder or URL to write the tables, figures and report to.",
        metavar="DIR",
        operational=True,
        path=PathUse.OUTPUT,
    )
    workers: int | None = workers_option(
        "How many workers encode the pool and train the study's models, one model each at a time. "
        "Default: one per GPU, or one per CPU if no GPU is used."
    )


@dataclass(frozen=True)
class Study:
    """A study file, as read and checked."""

    grid: Grid
    # The options of `curate` for each named arm. The random arm has none, and is always there.
    curations: dict[str, dict[str, Any]]

    def has_own_size(self, arm: str) -> bool:
        """Check whether an arm sets its `size` or a `budget`, so that `sizes` does not apply."""
        return not self.curations.get(arm, {}).keys().isdisjoint({"size", "budget"})

    def options_of(self, arm: str, size: int, budget: int) -> dict[str, Any]:
        """Return an arm's options for `curate`, in a run of this size and this budget."""
        own = self.curations.get(arm, {}) | {"keywords": self.keywords_of(arm)}
        if not self.has_own_size(arm):
            return own | {"size": size}
        own |= {"size": None} if own.get("size") == AUTO else {}
        return own | ({"budget": budget} if own.get("budget") is True else {})

    def balances_keywords(self, arm: str) -> bool:
        """An arm with scores does so only if it names a method."""
        settings = self.curations.get(arm, {})
        return bool(settings.get("method", "none" if "scores" in settings else "") != "none")

    def keywords_of(self, arm: str) -> str | None:
        """None where the arm builds its list, or needs none."""
        default = self.grid.keywords if self.balances_keywords(arm) else None
        keywords: str | None = self.curations.get(arm, {}).get("keywords", default)
        return None if keywords == BUILT else keywords


def read_study(location: str) -> Study:
    """Keys are checked here; the files that they name are not opened yet."""
    from equipoise.core.files.text import read_toml

    values = read_toml(location)
    with in_study(location):
        arms = values.pop("curation", {})
        if not isinstance(arms, dict) or not all(isinstance(arm, dict) for arm in arms.values()):
            raise InputError("each curation needs a table with a name, such as [curation.balance].")
        values = _known(values, [each.name for each in fields(Grid)])
        if "model" in values:
            if values.keys() & _ENCODERS:
                raise InputError(
                    f"model names both towers, so leave out {' and '.join(_ENCODERS)}."
                )
            values |= dict.fromkeys(_ENCODERS, values["model"])
        for name in ("pool", *_ENCODERS, "pairs_seen"):
            if name not in values:
                raise InputError(f"{name} is required{', or else model' * (name in _ENCODERS)}.")
        curations = {name: _known(arm, _arm_options()) for name, arm in arms.items()}
        study = Study(Grid(**values), curations)
        _check(study)
    return study


@contextmanager
def in_study(place: str) -> Iterator[None]:
    """Errors name the file, and its keys in place of flags."""
    try:
        yield
    except InputError as error:
        text = re.sub(r"(?<!\S)--([a-z-]+)", lambda flag: flag[1].replace("-", "_"), str(error))
        raise InputError(f"{place}: {text}") from error


def _arm_options() -> list[str]:
    """List the options of `curate` that an arm may set. Only `keywords` overrides the study's."""
    shared = {*_SET_BY_STUDY, *(each.name for each in fields(Grid))} - {"keywords"}
    own = (each for each in declarations(CurateConfig) if not each.spec.operational)
    return [each.name for each in own if each.name not in shared]


def _known(table: dict[str, Any], names: Any) -> dict[str, Any]:
    values = {name.replace("-", "_"): value for name, value in table.items()}
    if unknown := values.keys() - set(names):
        raise InputError(f"{quote(min(unknown))} is not one of the keys {', '.join(names)}.")
    return {name: _expanded(value) if name != "title" else value for name, value in values.items()}


def _expanded(value: Any) -> Any:
    if isinstance(value, list):
        return [_expanded(each) for each in value]
    if not isinstance(value, str):
        return value

    def variable(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InputError(f"the environment variable {found[1]} is not set.")
        return os.environ[found[1]]

    return re.sub(r"\$\{(\w+)\}", variable, value)


def _check(study: Study) -> None:
    grid, runs = study.grid, len(study.curations) + 1
    for name in ("text_encoders", "sizes", "presets", "k", "batch_sizes", "seeds", "pairs_seen"):
        values = getattr(grid, name)
        if len(set(values)) < len(values) or not (values or name == "sizes"):
            raise InputError(f"{name} needs at least one value, and each only once.")
        runs *= len(values) or 1
    if runs > MAX_RUNS:
        raise InputError(f"the grid has {runs:,} runs, and the limit is {MAX_RUNS:,}.")
    if uneven := [size for size in grid.batch_sizes for seen in grid.pairs_seen if seen % size]:
        raise InputError(f"pairs_seen must be a multiple of the batch size {uneven[0]}.")
    if grid.sizes and min(grid.sizes) < max(grid.batch_sizes):
        raise InputError(f"a size of {min(grid.sizes)} does not fill the largest batch.")
    if not (grid.datasets or grid.probe_datasets):
        raise InputError("datasets or probe_datasets must name something to evaluate on.")
    if RANDOM in study.curations:
        raise InputError(f"every study has an arm called {RANDOM}. Give yours another name.")
