"""Notices when the image files that a table names have changed since a job read them.

Those files are known only once the table has been read, which is after the work folders are named.
So a job stores the version of each image that it saw, and a later job compares them. It also
repeats the search for the folder where their paths start, which may depend on the working folder.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from equipoise.core.execution.options import EngineOptions
from equipoise.core.execution.start import start_engine
from equipoise.core.files import storage
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import layout
from equipoise.pipeline.formats.piece import ReadOptions
from equipoise.pipeline.formats.sources.names import TAR
from equipoise.pipeline.formats.tables import image_versions
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.read_options import pool_options

# Checking one stored byte of versions takes about as long as reading this many bytes of a pool.
_COST_PER_BYTE = 8
# The steps that read tables, and so store versions of images.
_READING_STEPS = ("plan", "exclude")


def find_changed_image(
    folders: Iterable[str], reading: ReadOptions, options: EngineOptions | None = None
) -> str | None:
    """Name an image file that is no longer as the work stored in these folders saw it."""
    files = [file for folder in folders for file in storage.walk(folder)]
    if not (records := [file for file in files if image_versions.is_version_record(file.url)]):
        return None
    effort = _COST_PER_BYTE * sum(file.size for file in records)
    with start_engine(options or EngineOptions(engine="inline"), effort) as engine:
        urls = [file.url for file in records]
        changes = engine.map("check", image_versions.what_changed, urls, reading)
    return next(filter(None, changes), None)


def with_current_images(job: Job, name_folders: Callable[[Job], dict[str, WorkFolder]]) -> Job:
    """Return the job at the first *generation* of its images whose stored work is not stale.

    The generation is part of the fingerprints, and goes up whenever images turn out to have
    changed. New work then lies beside the old, and the earlier run stays whole in the meantime.
    """
    manifest = layout.RUN.read_manifest(job.out)
    if not (records := list(filter(None, (layout.RUN.read_job(job.out), manifest)))):
        return job

    def reads_as(record: Record, job: Job) -> bool:
        same_plan = record["stages"]["plan"] == name_folders(job)["plan"].name
        return same_plan or job.repeats_older_job(record)

    for record in records:
        if reads_as(record, earlier := _at(job, record["inputs"].get("images"))):
            job = earlier
            break
    has_tables = not all(TAR.search(file.url) for file in job.inputs.pool.files)
    while True:
        names = [{step: work.name for step, work in name_folders(job).items()}]
        names += [record["stages"] for record in records if job.repeats_older_job(record)]
        folders = _folders(job, names, *_READING_STEPS)
        changed = find_changed_image(folders, pool_options(job.config), job.config)
        # Without `work/` nothing vouches for the shards, and --overwrite asks for sound ones.
        is_doubted = job.config.overwrite and has_tables and manifest and reads_as(manifest, job)
        if is_doubted and not any(map(storage.walk, _folders(job, names, "plan"))):
            changed = changed or "work/"
        if changed is None:
            return job
        job = next_generation(job, changed)


def next_generation(job: Job, changed: str) -> Job:
    """Return the job with new fingerprints, because the file `changed` has made its work stale."""
    generation = job.inputs.fingerprints.get("images", {}).get("generation", 0) + 1
    return _at(job, {"generation": generation, "changed": changed})


def _at(job: Job, images: Record | None) -> Job:
    fingerprints = job.inputs.fingerprints | ({"images": images} if images else {})
    return replace(job, inputs=replace(job.inputs, fingerprints=fingerprints))


def _folders(job: Job, names: list[dict[str, str]], *steps: str) -> list[str]:
    return [WorkFolder(job.out, own[step]).url for own in names for step in steps if step in own]
