"""`equipoise compare`."""

from dataclasses import dataclass

import polars as pl

from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.files.arrow import write_parquet
from equipoise.core.output.folder import Layout
from equipoise.eval.job import plan_tasks
from equipoise.eval.study.compute import samples_to_match
from equipoise.eval.study.config import CompareConfig, Study, in_study, read_study
from equipoise.eval.study.differences import paired_differences, with_mean_over_tasks
from equipoise.eval.study.page import write_page
from equipoise.eval.study.runner import Runner, start_study_engine
from equipoise.eval.study.subsets import curate_config
from equipoise.pipeline.formats.discovery.discover import discover
from equipoise.pipeline.formats.lists.shares import RULES
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.job.identity import changed_options, input_identity
from equipoise.pipeline.job.inputs import find_side_table
from equipoise.pipeline.job.required_columns import RequiredColumns
from equipoise.pipeline.pools.opening import OpenPool

# Files under runs/ are named by all that decides them, so a changed study can keep them.
STUDY = Layout(
    command="compare",
    noun="study",
    manifest="study.json",
    version=1,
    files=r"(results|differences|compute)\.parquet|(curves|differences|sizes|budgets)\.png|report\.html",
)


@dataclass(frozen=True)
class Comparison:
    """A finished study, as `compare` returns it.

    Attributes:
        url: The folder or URL, which also holds `report.html`.
        results: A polars frame with each metric of each trained model, at each checkpoint.
        differences: A polars frame with the differences between curations and between losses, as
            means over the seeds with 95% intervals.
    """

    url: str
    results: pl.DataFrame
    differences: pl.DataFrame


def compare(config: CompareConfig) -> Comparison:
    """Run a study: curate a pool in several ways, and train and evaluate models on each result.

    It writes tables, figures and a report to `config.out`. Called again, it resumes.

    Raises:
        InputError: If the input or the options are bad, or `config.out` holds the results of a
            different job and `config.overwrite` is not set.
        JobError: If storage or the cluster fails. Call the function again to resume.
    """
    study, out = read_study(config.study), storage.absolute(config.out)
    grid = study.grid
    with in_study(config.study):
        inputs = _inputs(study, out)
        tasks = plan_tasks(grid.datasets, (), None, grid.dataset_root)
        if grid.probe_datasets:
            tasks += plan_tasks(grid.probe_datasets, ["linear_probe"], None, grid.dataset_root)
    # Left out where unused, so that the folder of a study from before they existed still resumes.
    unused = {name for name in ("vectors", "model", "image_size") if not getattr(grid, name)}
    unused |= grid.reading().keys() - {"caption", *changed_options(grid)}
    settings = {name: value for name, value in grid.as_json().items() if name not in unused}
    settings["curation"] = study.curations
    if len(grid.pairs_seen) == 1:
        (settings["pairs_seen"],) = grid.pairs_seen
    with STUDY.claim(out, {**settings, "input_files": inputs}, config.overwrite) as folder:
        with start_study_engine(config, study) as engine:
            results = with_mean_over_tasks(
                Runner(engine, config, study, out, inputs, tasks).results()
            )
        differences = paired_differences(results)
        write_parquet(f"{out}/results.parquet", results)
        write_parquet(f"{out}/differences.parquet", differences)
        if len(grid.pairs_seen) > 1:
            write_parquet(f"{out}/compute.parquet", samples_to_match(results))
        write_page(out, study, results, differences)
        folder.finish(settings)
    return Comparison(out, results, differences)


def _inputs(study: Study, out: str) -> str:
    """A digest of every file that curation will read, and of how it reads the pool."""
    grid = study.grid
    # Every arm is run with a size, and some options are valid only with one.
    arms = [curate_config(study, arm, out, size=1) for arm in study.curations]
    uses = [RequiredColumns.of(arm) for arm in arms]
    targets = (each for own in uses for each in own.balanced.values() if each not in RULES)
    files = list(OpenPool(grid.pool, grid, out).files)
    lists = dict.fromkeys([grid.keywords, *(arm.keywords for arm in arms)])
    for name in filter(None, (*lists, *(arm.target for arm in arms), *targets)):
        file = storage.stat(storage.absolute(name))
        if not (found := [file] if file else storage.walk(storage.absolute(name))):
            raise InputError(f"{name}: no such file.")
        files += found
    for excluded in filter(None, (arm.exclude + arm.exclude_near for arm in arms)):
        files += discover(excluded, Notes(), needs_captions=False).sources
    id_lists = (each for arm in arms for each in (*arm.keep, *arm.drop))
    for table in dict.fromkeys([*(table for own in uses for table in own.tables), *id_lists]):
        files += find_side_table(table, out, Notes()).sources
    return digest_of([grid.caption, *input_identity(files, grid)])
