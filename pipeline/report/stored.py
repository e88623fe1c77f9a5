"""The joint that a finished run left behind, ready for more passes."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import polars as pl

from equipoise.core.compiled import offsets_of
from equipoise.core.errors import InputError
from equipoise.core.execution.options import EngineOptions
from equipoise.core.execution.start import start_engine
from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing.block import Block
from equipoise.pipeline.balancing.matrix_free import Columns, Leading, leading_singular_values
from equipoise.pipeline.balancing.methods import Census, take_census
from equipoise.pipeline.balancing.step import scaling
from equipoise.pipeline.balancing.target import Groups
from equipoise.pipeline.run import Run
from equipoise.pipeline.stages.match.joint import Blocks, StoredJoint


@contextmanager
def stored_joint(run: Run, options: EngineOptions) -> Iterator[tuple[StoredJoint, Census]]:
    """Open a finished run's matches, with an engine to pass over them."""
    if not run.manifest["outcome"]["keywords_seen"]:
        raise InputError(f"{run.path} has no matches. Curate it with --keywords first.")
    work = WorkFolder(run.path, run.manifest["stages"]["match"])
    blocks = Blocks(
        work, offsets_of(np.array(run.manifest["partitions"])), run.manifest["outcome"]["keywords"]
    )
    sizes = {file.url: file.size for file in storage.walk(work.url)}
    if any(work.part(number) not in sizes for number in range(blocks.count)):
        raise InputError(
            f"{work.url}: the stored matches are gone. The run's `curate` command remakes them."
        )
    census = Census(run.keywords()["count"].to_numpy().astype(np.float64), run.counts["matched"])
    with start_engine(options, sum(sizes.values())) as engine:
        joint = StoredJoint(engine, blocks)
        # Without a method, pairs count as matched though they have no keyword.
        yield joint, take_census(joint) if run.options["method"] == "none" else census


def stored_languages(run: Run) -> tuple[pl.DataFrame, Groups | None]:
    """List the languages that have keywords, in the order of their lists in the joint."""
    listed = run.languages().filter(pl.col("keywords") > 0).sort("language")
    if listed.is_empty():
        return listed, None
    largest = listed["language"].to_list().index(run.manifest["resolved"]["largest_language"])
    return listed, Groups(offsets_of(listed["keywords"].to_numpy()), largest)


def joint_spectrum(run: Run, options: EngineOptions) -> Leading:
    """Compute the leading singular values of the joint as it was matched, before balancing."""
    with stored_joint(run, options) as (joint, census):

        def gram(vectors: Columns) -> Columns:
            (images,) = joint.sum("spectrum", _gram, np.ascontiguousarray(vectors.T))
            return np.asarray(images.T / census.counts.sum())

        return leading_singular_values(census.observed, gram)


def _gram(block: Block, vectors: Columns) -> tuple[Columns]:
    per_keyword = scaling(1.0, block.lengths.astype(np.float64))
    return (np.stack([block.transposed_times(block.times(v) * per_keyword) for v in vectors]),)
