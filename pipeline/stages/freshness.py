"""Notices when the image files that tables name are no longer those that stored work has seen.

Stages are named before any table is read. So their names hold a generation, which goes up
whenever those files turn out to have changed.
"""

from dataclasses import replace

from equipoise.core.execution.start import start_engine
from equipoise.core.files import storage
from equipoise.core.output.folder import Record
from equipoise.pipeline import layout
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.sources.names import TAR
from equipoise.pipeline.formats.tables import image_versions
from equipoise.pipeline.stages.fingerprints import name_stages
from equipoise.pipeline.stages.inputs import Inputs

# Checking one stored byte of sightings takes about as long as reading this many of a pool.
_COST_PER_BYTE = 8


def with_current_images(config: CurateConfig, inputs: Inputs, out: str) -> Inputs:
    """The inputs, under the first generation whose stored work is not stale."""
    manifest = layout.RUN.read_manifest(out)
    records = list(filter(None, (layout.RUN.read_job(out), manifest)))
    if not records:
        return inputs

    def is_continued(record: Record, inputs: Inputs) -> bool:
        return bool(record["stages"]["plan"] == name_stages(config, inputs, out).plan.name)

    for record in records:
        if is_continued(record, earlier := _at(inputs, record["inputs"].get("images"))):
            inputs = earlier
            break
    has_tables = not all(TAR.search(file.url) for file in inputs.pool.files)
    while True:
        stages = name_stages(config, inputs, out)
        stored = storage.walk(stages.plan.url)
        seen = [*stored, *(storage.walk(stages.exclude.url) if inputs.excluded else ())]
        changed = _first_change(
            config, [file for file in seen if image_versions.is_version_record(file.url)]
        )
        # Without `work/` nothing vouches for the shards, and --overwrite asks for sound ones.
        if config.overwrite and has_tables and not stored and manifest:
            changed = changed or ("work/" if is_continued(manifest, inputs) else None)
        if changed is None:
            return inputs
        inputs = next_generation(inputs, changed)


def next_generation(inputs: Inputs, changed: str) -> Inputs:
    generation = inputs.fingerprints.get("images", {}).get("generation", 0) + 1
    return _at(inputs, {"generation": generation, "changed": changed})


def _at(inputs: Inputs, images: Record | None) -> Inputs:
    return (
        replace(inputs, fingerprints={**inputs.fingerprints, "images": images})
        if images
        else inputs
    )


def _first_change(config: CurateConfig, files: list[storage.FileInfo]) -> str | None:
    if not files:
        return None
    with start_engine(config, _COST_PER_BYTE * sum(file.size for file in files)) as engine:
        changes = engine.map("check", image_versions.what_changed, [file.url for file in files])
    return next(filter(None, changes), None)
