"""Which inputs and options each stage depends on, and so which stored work a job may reuse."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any

from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.config import DETECT, SCORE_COLUMNS, CurateConfig, PoolOptions
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.stages.balance import size_sets_threshold
from equipoise.pipeline.stages.inputs import EXCLUDING, Inputs
from equipoise.pipeline.stages.uses import RequiredColumns, follows_recipe

# Raise this when stored work changes its layout or meaning, so that no job resumes from older work.
_WORK_VERSION = 5


@dataclass(frozen=True)
class Stages:
    """Each stage is named after the one before it and the options that it adds."""

    plan: WorkFolder
    scan: WorkFolder
    join: WorkFolder
    guess: WorkFolder
    language: WorkFolder
    columns: WorkFolder
    exclude: WorkFolder
    filter: WorkFolder
    vocabulary: WorkFolder
    match: WorkFolder
    balance: WorkFolder
    weigh: WorkFolder
    rake: WorkFolder
    sample: WorkFolder
    write: WorkFolder

    def names(self) -> dict[str, str]:
        return {step: stage.name for step, stage in vars(self).items()}


def name_stages(config: CurateConfig, inputs: Inputs, out: str) -> Stages:
    def given(*names: str) -> list[Any]:
        return [getattr(config, name) for name in names]

    files, root = inputs.fingerprints, WorkFolder(out, f"version-{_WORK_VERSION}")
    if "images" in files:
        root = root.then("images", files["images"]["generation"])
    reading = read_options(config, root)
    shape = given("caption", "image", "encoding", "separator", "quotes", "header", "skip_bad")
    plan = root.then("plan", files["pool"], shape, reading.image_root)
    looking = reading.hash_images, reading.check_images, reading.sketch_images
    scan = plan.then("scan", reading.where, config.clean, looking, reading.kept)
    uses, matching = inputs.uses, [files["keywords"], *given("match", "ignore_case")]
    join = scan.then("join", files["join"], uses.tables, list(uses.fields))
    guess = scan.then("guess")
    language = join.then(
        "language", config.language, config.language == DETECT and inputs.own_lists and matching
    )
    columns = language.then("columns", uses.where, uses.weight, list(uses.balanced), uses.scores)
    exclude = root.then(
        "exclude", [files[name] for name in EXCLUDING], given("encoding", "skip_bad")
    )
    filter = columns.then("filter", config.dedup, exclude.name)
    vocabulary = filter.then("vocabulary", config.builds_keywords)
    match = vocabulary.then("match", matching, config.method == "none")
    aim = given("method", "threshold", "tail_share", "rounds")
    balance = match.then(
        "balance", aim, files["target"], size_sets_threshold(config) and config.size
    )
    weigh = balance.then("weigh", files["balance_on"])
    amount = [*given("size", "max_repeats", "sampler"), follows_recipe(config)]
    rake = weigh.then("rake", uses.balanced and amount)
    sample = rake.then("sample", amount, config.seed)
    write = sample.then("write", given("shard_size", "no_shards"))
    return Stages(
        *(plan, scan, join, guess, language, columns, exclude, filter, vocabulary),
        *(match, balance, weigh, rake, sample, write),
    )


def pool_options(options: PoolOptions, plan: WorkFolder) -> ReadOptions:
    given = {each.name: getattr(options, each.name) for each in fields(PoolOptions)}
    given["image_root"] = options.image_root and storage.absolute(options.image_root)
    return ReadOptions(**given, copies=plan.url, working_folder=os.getcwd())


def read_options(config: CurateConfig, plan: WorkFolder) -> ReadOptions:
    uses, scores = RequiredColumns.of(config), SCORE_COLUMNS if config.scores else ()
    sketches = config.dedup == "near" or bool(config.exclude_near)
    hashes = config.dedup in ("image", "pair") or bool(config.exclude)
    return replace(
        pool_options(config, plan),
        where=None if uses.where else config.where,
        kept=tuple(name for name in uses.fields if name not in scores),
        # A condition that is applied later may leave fewer values.
        categories=() if uses.where else tuple(uses.balanced),
        hash_images=hashes or sketches or config.check_images,
        check_images=config.check_images,
        sketch_images=sketches,
    )


def exclusion_options(config: CurateConfig, stage: WorkFolder, option: str) -> ReadOptions:
    """An evaluation set has its own layout, and only its images matter."""
    return ReadOptions(
        encoding=config.encoding,
        skip_bad=config.skip_bad,
        hash_images=True,
        sketch_images=option == "exclude_near",
        needs_captions=False,
        copies=stage.url,
        working_folder=os.getcwd(),
    )
