"""`equipoise compare`."""

from dataclasses import asdict, dataclass

import polars as pl

from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError
from equipoise.core.execution.start import start_ray
from equipoise.core.files import storage
from equipoise.core.files.arrow import write_parquet
from equipoise.core.output.folder import Layout
from equipoise.eval.job import plan_tasks
from equipoise.eval.study.config import CompareConfig, Study, in_study, read_study
from equipoise.eval.study.differences import paired_differences
from equipoise.eval.study.page import write_page
from equipoise.eval.study.runner import Runner
from equipoise.eval.study.subsets import curate_config
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.formats.sources.discovery import discover
from equipoise.pipeline.pools import find_shards

# Files under runs/ are named by all that decides them, so a changed study can keep them.
STUDY = Layout(
    command="compare",
    noun="study",
    manifest="study.json",
    version=1,
    files=r"(results|differences)\.parquet|(curves|differences)\.png|report\.html",
)


@dataclass(frozen=True)
class Comparison:
    url: str
    results: pl.DataFrame
    differences: pl.DataFrame


def compare(config: CompareConfig) -> Comparison:
    """Run every arm of a study with every seed. Run again, it resumes."""
    study, out = read_study(config.study), storage.absolute(config.out)
    grid = study.grid
    with in_study(config.study):
        inputs = _inputs(study)
        tasks = plan_tasks(grid.datasets, (), None, grid.dataset_root)
        if grid.probe_datasets:
            tasks += plan_tasks(grid.probe_datasets, ["linear_probe"], None, grid.dataset_root)
    settings = {**grid.as_json(), "curation": study.curations}
    with STUDY.claim(out, {**settings, "input_files": inputs}, config.overwrite) as folder:
        with start_ray(config.address, config.workers) as engine:
            results = Runner(engine, config, study, out, inputs, tasks).results()
        differences = paired_differences(results)
        write_parquet(f"{out}/results.parquet", results)
        write_parquet(f"{out}/differences.parquet", differences)
        write_page(out, study, results, differences)
        folder.finish(settings)
    return Comparison(out, results, differences)


def _inputs(study: Study) -> str:
    """A digest of every file that curation will read."""
    arms = [curate_config(study, arm, "unused") for arm in study.curations]
    named = [study.grid.keywords, *(arm.target for arm in arms)]
    files = find_shards(study.grid.pool)
    for name in filter(None, named):
        if (file := storage.stat(storage.absolute(name))) is None:
            raise InputError(f"{name}: no such file.")
        files.append(file)
    for excluded in filter(None, (arm.exclude for arm in arms)):
        files += discover(excluded, Notes(), needs_captions=False).sources
    return digest_of([study.grid.caption, *map(asdict, files)])
