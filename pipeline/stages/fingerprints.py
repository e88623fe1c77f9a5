"""Which inputs and options each stage depends on, and so which stored work a job may reuse."""

import os
from dataclasses import dataclass
from typing import Any

from equipoise.core.files import storage
from equipoise.core.output.stage import Stage
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.stages.balance import size_sets_threshold
from equipoise.pipeline.stages.inputs import Inputs

# Raise this when stored work changes its layout or meaning, so that no job resumes from older work.
_WORK_VERSION = 1


@dataclass(frozen=True)
class Stages:
    """Each stage is named after the one before it and the options that it adds."""

    plan: Stage
    scan: Stage
    exclude: Stage
    filter: Stage
    match: Stage
    balance: Stage
    sample: Stage
    write: Stage

    def names(self) -> dict[str, str]:
        return {step: stage.name for step, stage in vars(self).items()}


def name_stages(config: CurateConfig, inputs: Inputs, out: str) -> Stages:
    def given(*names: str) -> list[Any]:
        return [getattr(config, name) for name in names]

    files, root = inputs.fingerprints, Stage(out, f"version-{_WORK_VERSION}")
    if "images" in files:
        root = root.then("images", files["images"]["generation"])
    reading = read_options(config, root)
    shape = given("caption", "image", "encoding", "separator", "quotes", "header", "skip_bad")
    plan = root.then("plan", files["pool"], shape, reading.image_root)
    scan = plan.then("scan", config.where, config.clean, reading.hash_images)
    exclude = root.then("exclude", files["exclude"], given("encoding", "skip_bad"))
    filter = scan.then("filter", config.dedup, exclude.name)
    match = filter.then("match", files["keywords"], given("match", "ignore_case"))
    aim = given("method", "threshold", "tail_share", "rounds")
    balance = match.then(
        "balance", aim, files["target"], size_sets_threshold(config) and config.size
    )
    sample = balance.then("sample", given("size", "max_repeats", "sampler", "seed"))
    write = sample.then("write", given("shard_size", "no_shards"))
    return Stages(plan, scan, exclude, filter, match, balance, sample, write)


def read_options(config: CurateConfig, plan: Stage) -> ReadOptions:
    return ReadOptions(
        caption=config.caption,
        image=config.image,
        image_root=storage.absolute(config.image_root) if config.image_root else None,
        encoding=config.encoding,
        separator=config.separator,
        quotes=config.quotes,
        header=config.header,
        where=config.where,
        clean=config.clean,
        skip_bad=config.skip_bad,
        hash_images=config.dedup in ("image", "pair") or bool(config.exclude),
        copies=plan.folder,
        working_folder=os.getcwd(),
    )


def exclusion_options(config: CurateConfig, stage: Stage) -> ReadOptions:
    """An evaluation set has its own layout, and only its images matter."""
    return ReadOptions(
        encoding=config.encoding,
        skip_bad=config.skip_bad,
        hash_images=True,
        needs_captions=False,
        copies=stage.folder,
        working_folder=os.getcwd(),
    )
