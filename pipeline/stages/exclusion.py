"""The sets of `--exclude` and `--exclude-near`, and the exact copies of their images."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import one_array
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.options import flag
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.discovery.pool import Pool
from equipoise.pipeline.formats.fields.image_stats import HASH
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.filters import Filters
from equipoise.pipeline.stages.fingerprints import exclusion_options
from equipoise.pipeline.stages.plan import Plan, plan_pool
from equipoise.pipeline.stages.scan import Scan, scan_pool

# Of a sample's further images, which would be written with it.
_OTHER_HASHES = "other_image_hashes"


@dataclass(frozen=True)
class ExcludedSet:
    """All that one option names. The rows of the sets are numbered in one run."""

    option: str
    plan: Plan
    scan: Scan
    first_row: int


def read_sets(
    engine: Engine, stage: WorkFolder, pools: dict[str, Pool], config: CurateConfig, notes: Notes
) -> list[ExcludedSet]:
    sets: list[ExcludedSet] = []
    for option, pool in pools.items():
        own, heard = stage.inner(option), Notes(notes.skip_bad)
        plan = plan_pool(engine, own, pool, exclusion_options(config, own, option), heard)
        scan = scan_pool(engine, own, plan, heard)
        notes.merge(Notes(warnings=heard.warnings, losses=heard.losses).as_json())
        first_row = sum(int(each.scan.bounds[-1]) for each in sets)
        sets.append(ExcludedSet(option, plan, scan, first_row))
    return sets


def exclude_exact(
    engine: Engine, stage: WorkFolder, scan: Scan, sets: list[ExcludedSet]
) -> Filters:
    if not sets:
        return Filters()
    filters = Filters(stage)
    images = pl.concat(map(_images, sets)).unique(HASH, keep="first", maintain_order=True)
    stage.commit_each(
        engine,
        "exclude",
        _exclude,
        scan.partitions,
        *(scan, images.to_arrow(), filters),
        writes=lambda number: [filters.file(number)],
    )
    return filters


def _images(excluded: ExcludedSet) -> pl.DataFrame:
    """Evaluation sets are small enough to hold."""
    scan = excluded.scan
    parts = [pl.DataFrame(scan.read(number, ["key", HASH])) for number in scan.partitions]
    images = pl.concat([pl.DataFrame(schema={HASH: pl.Binary}), *parts], how="diagonal")
    if not images[HASH].count():
        raise InputError(f"{flag(excluded.option)} names no images, so it would drop nothing.")
    original = pl.int_range(pl.len()) + excluded.first_row
    return images.select(HASH, original=original, original_key="key").drop_nulls(HASH)


def _exclude(number: int, _: int, scan: Scan, images: pa.Table, filters: Filters) -> None:
    pairs, found = scan.read(number, ["reason", HASH, _OTHER_HASHES]), one_array(images[HASH])
    matches = np.full(len(pairs), -1)
    if _OTHER_HASHES in pairs.column_names:
        others = one_array(pairs[_OTHER_HASHES])
        at = pc.index_in(others.flatten(), found)
        matches[pc.list_parent_indices(others).filter(at.is_valid())] = at.drop_null()
    if HASH in pairs.column_names:
        at = pc.index_in(pairs[HASH], found).fill_null(-1).to_numpy()
        matches = np.where(at < 0, matches, at)
    rows = np.flatnonzero((matches >= 0) & (pairs["reason"].to_numpy() == Reason.NONE))
    dropped = pl.DataFrame(images.take(matches[rows]))
    filters.write(number, Filters(), dropped.with_columns(row=rows, reason=int(Reason.EXCLUDED)))
