"""The sets of `--exclude` and `--exclude-near`, and the exact copies of their images."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import one_array
from equipoise.core.errors import InputError
from equipoise.core.options import flag
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.config import PoolOptions
from equipoise.pipeline.formats.fields.image_stats import HASH
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.job.inputs import EXCLUDING
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.read_options import pool_options
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.pairs import ORIGINALS, REASONS, Pairs
from equipoise.pipeline.stages.read.plan import Plan, plan_pool
from equipoise.pipeline.stages.read.scan import scan_pool
from equipoise.pipeline.stages.step import NO_STEP, Context, Step

# Of a sample's further images, which would be written with it.
_OTHER_HASHES = "other_image_hashes"


@dataclass(frozen=True)
class ExcludedSet:
    """All images that one option names. The rows of all sets are numbered consecutively."""

    option: str
    plan: Plan
    images: Pairs
    first_row: int


@dataclass(frozen=True)
class ExcludedSets:
    """The sets of `--exclude-near` and of `--exclude`, where they were given."""

    sets: tuple[ExcludedSet, ...]


class ReadExcludedSets(Step):
    """Reads and hashes the images of the evaluation sets that the pool must not contain."""

    name, phase = "exclude", "filter"
    options = ("encoding", "skip_bad")
    inputs = EXCLUDING
    builds_on = NO_STEP

    def depends_on(self, job: Job) -> object:
        return job.inputs.fingerprints.get("images")

    def applies(self, job: Job) -> bool:
        return bool(job.inputs.excluded)

    def run(self, context: Context, work: WorkFolder) -> None:
        config = context.config
        sets: list[ExcludedSet] = []
        for option, pool in context.job.inputs.excluded.items():
            # An evaluation set has its own layout, and only its images matter.
            reading = replace(
                pool_options(PoolOptions(encoding=config.encoding, skip_bad=config.skip_bad)),
                hash_images=True,
                sketch_images=option == "exclude_near",
                needs_captions=False,
            )
            own, notes = work.inner(option), Notes(config.skip_bad)
            plan = plan_pool(context.engine, own, pool, reading, notes)
            images = scan_pool(context.engine, own, plan, notes)
            context.notes.add_problems(notes)
            sets.append(ExcludedSet(option, plan, images, sum(each.images.total for each in sets)))
        context.put(ExcludedSets(tuple(sets)))


class DropExcluded(Step):
    """Drops the pairs whose image has the same bytes as one in an excluded set."""

    name, phase = "excluded", "filter"

    def applies(self, job: Job) -> bool:
        return bool(job.inputs.excluded)

    def run(self, context: Context, work: WorkFolder) -> None:
        pairs, hashes = context.pairs, pl.concat(map(_hashes, context[ExcludedSets].sets))
        images = hashes.unique(HASH, keep="first", maintain_order=True).to_arrow()
        work.commit_range(
            context.engine,
            "exclude",
            _exclude,
            len(pairs.partitions),
            work,
            pairs,
            images,
            writes=work.parts(REASONS, ORIGINALS),
        )
        context.put(pairs.after_copies(work))


def _hashes(excluded: ExcludedSet) -> pl.DataFrame:
    """Load the hashes of the excluded images. Evaluation sets fit in memory."""
    stored = excluded.images
    parts = [pl.DataFrame(stored.read(number, ["key", HASH])) for number in stored.partitions]
    images = pl.concat([pl.DataFrame(schema={HASH: pl.Binary}), *parts], how="diagonal")
    if not images[HASH].count():
        raise InputError(f"{flag(excluded.option)} names no images, so it would drop nothing.")
    original = pl.int_range(pl.len()) + excluded.first_row
    return images.select(HASH, original=original, original_key="key").drop_nulls(HASH)


def _exclude(number: int, work: WorkFolder, pairs: Pairs, images: pa.Table) -> None:
    table, found = pairs.read(number, ["reason", HASH, _OTHER_HASHES]), one_array(images[HASH])
    matches = np.full(len(table), -1)
    if _OTHER_HASHES in table.column_names:
        others = one_array(table[_OTHER_HASHES])
        at = pc.index_in(others.flatten(), found)
        matches[pc.list_parent_indices(others).filter(at.is_valid())] = at.drop_null()
    if HASH in table.column_names:
        at = pc.index_in(table[HASH], found).fill_null(-1).to_numpy()
        matches = np.where(at < 0, matches, at)
    rows = np.flatnonzero((matches >= 0) & (table["reason"].to_numpy() == Reason.NONE))
    dropped = pl.DataFrame(images.take(matches[rows]))
    pairs.write_copies(work, number, dropped.with_columns(row=rows, reason=int(Reason.EXCLUDED)))
