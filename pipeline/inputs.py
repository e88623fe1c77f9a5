"""Everything that a job reads, looked at before any work starts, and the stages that it implies."""

import hashlib
import os
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from equipoise.pipeline import layout
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.compiled import one_array, string_buffers
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.errors import InputError, quote
from equipoise.pipeline.formats import storage, where
from equipoise.pipeline.formats.discovery import Pool, discover
from equipoise.pipeline.formats.keywords import read_keywords, read_target
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.stages.balance import size_sets_threshold
from equipoise.pipeline.stages.stage import Stage

# Raise this when stored work changes its layout or meaning, so that no job resumes from older work.
_WORK_VERSION = 1
_URLS_CHECKED_PER_NODE = 16


@dataclass(frozen=True)
class Inputs:
    pool: Pool
    excluded: Pool | None
    keywords: pl.Series
    # The user's weight for each keyword.
    target: Vector | None
    fingerprints: dict[str, Any]

    @property
    def size(self) -> int:
        return sum(source.size for source in self.pool.sources())

    def some_urls(self) -> list[str]:
        """A spread of the files that tasks will open."""
        pools = filter(None, (self.pool, self.excluded))
        urls = [
            file.url
            for pool in pools
            for file in (*pool.files, *(files[0] for files in pool.folders.values()))
        ]
        return list(
            dict.fromkeys([*urls[:: -(-len(urls) // _URLS_CHECKED_PER_NODE) or 1], *urls[-1:]])
        )


def gather_inputs(config: CurateConfig, out: str, notes: Notes) -> Inputs:
    if config.where:
        where.parse(config.where)
    lists = [storage.absolute(each) for each in (config.keywords, config.target) if each]
    others = [out, *lists, *map(storage.absolute, config.exclude)]
    pool = discover(config.pool, notes, ignored=others)
    excluded = (
        discover(config.exclude, notes, ignored=[out], needs_captions=False)
        if config.exclude
        else None
    )
    sources = {"pool": pool.sources(), "exclude": excluded.sources() if excluded else []}
    _refuse_overlap(
        config, out, [*lists, *(file.url for files in sources.values() for file in files)]
    )
    keywords = read_keywords(config.keywords, config.encoding, notes.warnings)
    target = (
        _target_weights(config.target, keywords, config.encoding, notes) if config.target else None
    )
    fingerprints = {
        **{name: [asdict(file) for file in files] for name, files in sources.items()},
        "keywords": _digest(*string_buffers(one_array(keywords.to_arrow()))),
        "target": None if target is None else _digest(target),
    }
    return Inputs(pool, excluded, keywords, target, fingerprints)


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array)
    return f"sha256:{digest.hexdigest()}"


def _refuse_overlap(config: CurateConfig, out: str, urls: list[str]) -> None:
    written = [f"{out}/{name}" for name in (*layout.FOLDERS, *layout.REPORTS, layout.SUBSET)]
    clashes = [url for url in urls if storage.is_inside(url, out)]
    clashes = [
        url
        for url in clashes
        if any(storage.is_inside(url, each) for each in written) or url == out
    ]
    clashes += [each for each in config.pool if storage.absolute(each) == out]
    if clashes:
        raise InputError(
            f"{clashes[0]} is input, and --out {config.out} would write over it. "
            "Choose another --out."
        )


def _target_weights(
    location: str, keywords: pl.Series, code_page: str | None, notes: Notes
) -> Vector:
    weights = read_target(location, code_page, notes.warnings)
    named = pl.Series(list(weights))
    if len(unknown := named.filter(~named.is_in(keywords.implode()))):
        raise InputError(
            f"{location}: {len(unknown):,} of its keywords, such as {quote(unknown[0])}, are not "
            "in the keyword list. Add them to --keywords, or remove them here."
        )
    found = keywords.replace_strict(
        named, list(weights.values()), default=0.0, return_dtype=pl.Float64
    )
    return np.asarray(found.to_numpy())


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
    reading = read_options(config, root)
    shape = given("caption", "image", "encoding", "separator", "quotes", "header", "skip_bad")
    plan = root.then("plan", files["pool"], shape, reading.image_root)
    scan = plan.then("scan", config.where, reading.hash_images)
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
        skip_bad=config.skip_bad,
        hash_images=config.dedup in ("image", "pair") or bool(config.exclude),
        copies=plan.folder,
        working_folder=os.getcwd(),
    )


def exclusion_options(config: CurateConfig, stage: Stage) -> ReadOptions:
    """An evaluation set has its own layout, and only its images matter."""
    shared = ReadOptions(encoding=config.encoding, skip_bad=config.skip_bad, copies=stage.folder)
    return replace(shared, hash_images=True, needs_captions=False, working_folder=os.getcwd())
