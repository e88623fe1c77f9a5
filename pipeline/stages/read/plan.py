"""Cuts the pool into partitions. They follow the input alone, never the cluster."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from equipoise.core.errors import DamagedFileError, InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files.storage import FileInfo
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.archives.folder import folder_pieces
from equipoise.pipeline.formats.archives.tar import is_huge, tar_pieces
from equipoise.pipeline.formats.discovery.pool import Pool
from equipoise.pipeline.formats.fields.documents import FOLDER_CAPTION
from equipoise.pipeline.formats.piece import GRAIN, TASK_FILES, Notes, Piece, ReadOptions
from equipoise.pipeline.formats.readers import cut_into_pieces, piece_from_json, piece_to_json
from equipoise.pipeline.formats.sources.errors import noticing_change
from equipoise.pipeline.formats.sources.foreign import ForeignFormatError
from equipoise.pipeline.formats.sources.names import TAR
from equipoise.pipeline.formats.splits import with_splits
from equipoise.pipeline.formats.tables.columns import NoCaptionsError
from equipoise.pipeline.formats.tables.delimited import is_plain_list
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.read_options import read_options
from equipoise.pipeline.stages.read.duplicate_files import without_duplicate_files
from equipoise.pipeline.stages.step import Context, Step

Partition = list[Piece]

# A pool is cut into at least this many partitions, as far as the grain allows.
LEAST_TASKS = 16


@dataclass(frozen=True)
class Plan:
    """The pieces of files in each partition, and how to read them."""

    partitions: list[Partition]
    options: ReadOptions

    @property
    def has_images(self) -> bool:
        """Whether any of the pool's files holds or names images."""
        return any(piece.has_images for partition in self.partitions for piece in partition)

    @property
    def sources(self) -> list[list[str]]:
        """The URL of each piece's file, by partition."""
        return [[piece.file.url for piece in partition] for partition in self.partitions]


class PlanPartitions(Step):
    """Recognises the format of each file, and cuts the pool into partitions."""

    name, phase = "plan", "scan"
    options = ("caption", "key", "image", "encoding", "separator", "quotes", "header", "skip_bad")
    inputs = ("pool",)

    def depends_on(self, job: Job) -> object:
        image_root, inputs = read_options(job.config).image_root, job.inputs
        keys = inputs.pool.root, inputs.scores_have_former_keys
        return image_root, keys, inputs.fingerprints.get("images")

    def run(self, context: Context, work: WorkFolder) -> None:
        pool, options = context.job.inputs.pool, read_options(context.config)
        options = replace(options, former_keys=context.job.inputs.scores_have_former_keys)
        plan = plan_pool(context.engine, work, pool, options, context.notes)
        if options.hash_images and plan.partitions and not plan.has_images:
            raise InputError(
                "--check-images, excluded sets and --dedup image, pair or near need images, "
                "and the pool has none."
            )
        context.put(plan)


def plan_pool(
    engine: Engine, work: WorkFolder, pool: Pool, options: ReadOptions, notes: Notes
) -> Plan:
    """Cut any pool into partitions. `work` also takes plain copies of compressed text tables."""
    options = replace(options, copies=work.url)
    files: dict[str, list[Piece]] = {}
    unknown = []
    for file in pool.files:
        if TAR.search(file.url) and not is_huge(file):
            files[file.url] = tar_pieces(file)
        else:
            unknown.append((file, file.url in pool.guessed))
    refusals = {}
    for (file, _), probed in zip(
        unknown, work.commit_each(engine, "plan", _probe, unknown, options), strict=True
    ):
        files[file.url] = [piece_from_json(piece) for piece in probed["pieces"]]
        notes.merge(probed["notes"])
        if probed["refusal"]:
            refusals[file.url] = probed["refusal"]
    files = without_duplicate_files(
        engine, _without_strays(files, refusals, pool, notes), options, notes
    )
    for source in pool.sources:
        if source.url in pool.folders:
            files[source.url] = folder_pieces(source, pool.folders[source.url], pool.root, options)
    plan = Plan(pack(with_splits(files, pool.folders, options)), options)
    if pool.other_images and options.needs_images and not plan.has_images:
        notes.warnings.append(
            f"{pool.other_images:,} images lie in the pool, and no caption was tied to them. Name "
            "the column of their paths with --image, or give their folders alone with --caption "
            f"{FOLDER_CAPTION}."
        )
    return plan


def _probe(number: int, job: tuple[FileInfo, bool], options: ReadOptions) -> dict[str, Any]:
    """Cut one file into pieces, or say why a file that was taken on a guess is not read."""
    file, is_guessed = job
    notes, pieces, refusal = Notes(options.skip_bad), [], None
    try:
        with noticing_change(file):
            pieces = cut_into_pieces(file, options, notes)
    except (NoCaptionsError, DamagedFileError) as error:
        if is_guessed and isinstance(error, NoCaptionsError | ForeignFormatError):
            refusal = str(error)
        elif isinstance(error, DamagedFileError):
            notes.unreadable(file.url, error)
        else:
            raise
    stored = [piece_to_json(piece) for piece in pieces]
    return {"pieces": stored, "notes": notes.as_json(), "refusal": refusal}


def _without_strays(
    files: dict[str, list[Piece]], refusals: dict[str, str], pool: Pool, notes: Notes
) -> dict[str, list[Piece]]:
    """Leave out guessed files that hold no pairs, such as indexes, lists of splits and notes."""
    if refusals and not (pool.folders or any(files.values())):
        raise InputError(next(iter(refusals.values())))
    notes.warnings += [f"Not read: {refusal}" for refusal in refusals.values()]
    if not any(piece.has_images for url in pool.guessed & files.keys() for piece in files[url]):
        return files
    strays = [url for url in files if url in pool.guessed and any(map(is_plain_list, files[url]))]
    notes.warnings += [
        f"Not read: {url} has only lines of text, which name no images." for url in strays
    ]
    return {url: pieces for url, pieces in files.items() if url not in strays}


def pack(pieces: list[Piece]) -> list[Partition]:
    """Group consecutive pieces into partitions of about equal cost."""
    costs = [max(piece.cost, 1 / TASK_FILES) for piece in pieces]
    budget = min(max(sum(costs) / LEAST_TASKS, GRAIN), 1.0)
    return [pieces[run.start : run.stop] for run in consecutive_runs(costs, budget)]


def consecutive_runs(costs: list[float], budget: float) -> list[range]:
    """Split items into consecutive runs, each within the budget unless it is a single item."""
    starts, spent = [], math.inf
    for number, cost in enumerate(costs):
        if spent + cost > budget:
            starts.append(number)
            spent = 0.0
        spent += cost
    return [range(*run) for run in pairwise([*starts, len(costs)])]
