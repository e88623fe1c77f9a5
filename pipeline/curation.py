"""The curation job, from pool to run folder."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.execution.start import start_engine
from equipoise.core.files import storage
from equipoise.core.progress import Stopwatch, log
from equipoise.pipeline import layout
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.lists.keywords import write_keywords
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.report.publish import publish_report
from equipoise.pipeline.run import Run, open_run
from equipoise.pipeline.stages.balance import balance_joint
from equipoise.pipeline.stages.captions import Captions
from equipoise.pipeline.stages.checking import StaleTableError, check_the_rest
from equipoise.pipeline.stages.columns import apply_columns, check_names
from equipoise.pipeline.stages.dedup import dedup_exact
from equipoise.pipeline.stages.exclusion import exclude_exact, read_sets
from equipoise.pipeline.stages.fingerprints import (
    Stages,
    name_stages,
    read_options,
)
from equipoise.pipeline.stages.freshness import next_generation, with_current_images
from equipoise.pipeline.stages.inputs import Inputs, gather_inputs
from equipoise.pipeline.stages.join import join_tables
from equipoise.pipeline.stages.languages import find_languages
from equipoise.pipeline.stages.lists import choose_lists
from equipoise.pipeline.stages.match import match_pool
from equipoise.pipeline.stages.near import drop_near_copies
from equipoise.pipeline.stages.outcome import Outcome
from equipoise.pipeline.stages.plan import plan_pool
from equipoise.pipeline.stages.pruning import prune_work
from equipoise.pipeline.stages.run_folder import RunFolder
from equipoise.pipeline.stages.sample import draw_copies
from equipoise.pipeline.stages.samples_table import write_samples_table
from equipoise.pipeline.stages.scan import scan_pool
from equipoise.pipeline.stages.shards import plan_shuffle, write_shards
from equipoise.pipeline.stages.strata import find_strata
from equipoise.pipeline.stages.subset import write_subset
from equipoise.pipeline.stages.weigh import weigh_pairs


def curate(config: CurateConfig) -> Run:
    """Curate a pool into `config.out`. Called again, it finishes whatever is left to do.

    Raises `InputError` for bad input or options, and `JobError` when storage fails.
    """
    out, notes, clock = storage.absolute(config.out), Notes(config.skip_bad), Stopwatch()
    with clock.timing("list"):
        inputs = with_current_images(config, gather_inputs(config, out, notes), out)
    try:
        _curate(config, inputs, out, deepcopy(notes), clock, config.overwrite)
    except StaleTableError as error:
        tar = getattr(error, "cause", error).args[0]
        log.warning("%s differs from the Parquet file beside it; reading the tars instead.", tar)
        _curate(config, next_generation(inputs, tar), out, notes, clock, overwrite=True)
    return open_run(out)


def _curate(
    config: CurateConfig, inputs: Inputs, out: str, notes: Notes, clock: Stopwatch, overwrite: bool
) -> None:
    stages = name_stages(config, inputs, out)
    with RunFolder(out, config, inputs, stages).claim(overwrite) as folder:
        if folder.is_complete:
            log.info("%s is already complete", out)
            return
        reading = read_options(config, stages.plan)
        effort = inputs.effort(decodes=reading.check_images or reading.sketch_images)
        with folder.working(), start_engine(config, effort) as engine:
            engine.check_reach(inputs.some_urls(), out)
            _run_stages(engine, config, inputs, stages, folder, notes, clock)


def _run_stages(
    engine: Engine,
    config: CurateConfig,
    inputs: Inputs,
    stages: Stages,
    folder: RunFolder,
    notes: Notes,
    clock: Stopwatch,
) -> None:
    with clock.timing("scan"):
        options = read_options(config, stages.plan)
        # A job that reads each tar once anyway, or has met a stale table, has no use for them.
        if not (config.no_shards or options.hash_images or "images" in inputs.fingerprints):
            options = replace(options, tar_metadata=True)
        plan = plan_pool(engine, stages.plan, inputs.pool, options, notes)
        if plan.options.hash_images and plan.partitions and not plan.has_images:
            raise InputError(
                "--check-images, excluded sets and --dedup image, pair or near need images, "
                "and the pool has none."
            )
        scan = scan_pool(engine, stages.scan, plan, notes)
    with clock.timing("join"):
        joins = join_tables(engine, stages.join, scan, inputs, plan.options, notes)
        check_names(inputs.uses, joins, notes)
    with clock.timing("language"):
        languages = find_languages(
            engine, (stages.guess, stages.language), scan, joins, inputs.own_lists, config, notes
        )
    with clock.timing("filter"):
        columns = apply_columns(engine, stages.columns, plan, scan, joins, languages, inputs.uses)
        scan = columns.scan
        sets = read_sets(engine, stages.exclude, inputs.excluded, config, notes)
        filters = exclude_exact(engine, stages.filter.inner("exact"), scan, sets)
        filters = drop_near_copies(
            engine, stages.filter.inner("near"), scan, filters, sets, config.dedup, notes
        )
        filters = dedup_exact(engine, stages.filter, scan, filters, config.dedup)
        strata = find_strata(engine, columns, filters, inputs.shares) if inputs.shares else None
    with clock.timing("keywords"):
        captions = Captions(scan, filters, languages)
        lists = choose_lists(engine, stages.vocabulary, captions, inputs.lists, config)
        built = lists.by_language if config.builds_keywords else {}
    with clock.timing("match"):
        matches = match_pool(engine, stages.match, captions, lists, config, notes)
        blocks = matches.blocks
    with clock.timing("balance"):
        balanced = balance_joint(engine, stages.balance, matches, config, inputs.target)
        weighted = weigh_pairs(
            engine, (stages.weigh, stages.rake), blocks, balanced, columns, strata, config
        )
    with clock.timing("sample"):
        drawn = draw_copies(engine, stages.sample, blocks, weighted, config)
        has_shards = plan.has_images and not config.no_shards
        shuffle = plan_shuffle(drawn, config.shard_size, config.seed) if has_shards else None
    folder.clear_for(
        samples=blocks.count, shards=len(shuffle.shard_numbers) if shuffle else 0, lists=list(built)
    )
    with clock.timing("write"):
        if shuffle:
            write_shards(engine, stages.write, plan, scan, drawn, shuffle, config.seed, notes)
        check_the_rest(engine, plan, scan)
    with clock.timing("report"):
        for language, own in built.items():
            write_keywords(f"{folder.url}/{layout.list_file(language)}", own)
        has_subset = write_subset(engine, drawn, scan, notes)
        outcome = Outcome(
            plan, joins, columns, languages, sets, filters, matches, balanced, weighted, drawn
        )
        written = write_samples_table(engine, outcome, config.dedup)
        summary = publish_report(engine, config, inputs, outcome, written, notes)
        prune_work(outcome)
    stored = {"subset": has_subset, "partitions": np.diff(scan.bounds).tolist()}
    folder.finish({**folder.job, **summary, **stored, "timings": clock.seconds})
