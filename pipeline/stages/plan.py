"""Cuts the pool into partitions. They follow the input alone, never the cluster."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from equipoise.core.errors import DamagedFileError
from equipoise.core.execution.engine import Engine
from equipoise.core.files.storage import FileInfo
from equipoise.core.output.stage import Stage
from equipoise.pipeline.formats.archives.folder import folder_pieces
from equipoise.pipeline.formats.archives.tar import is_huge, tar_pieces
from equipoise.pipeline.formats.piece import (
    GRAIN,
    TASK_FILES,
    Notes,
    Piece,
    ReadOptions,
    noticing_change,
)
from equipoise.pipeline.formats.readers import cut_into_pieces, piece_from_json, piece_to_json
from equipoise.pipeline.formats.sources.discovery import TAR, Pool

Partition = list[Piece]

# A pool is cut into at least this many partitions, as far as the grain allows.
LEAST_TASKS = 16


@dataclass(frozen=True)
class Plan:
    partitions: list[Partition]
    options: ReadOptions

    @property
    def has_images(self) -> bool:
        return any(piece.has_images for partition in self.partitions for piece in partition)


def plan_pool(engine: Engine, stage: Stage, pool: Pool, options: ReadOptions, notes: Notes) -> Plan:
    pieces: list[Piece] = []
    unknown = []
    for source in pool.sources:
        if source.url in pool.folders:
            pieces += folder_pieces(source, pool.folders[source.url])
        elif TAR.search(source.url) and not is_huge(source):
            pieces += tar_pieces(source)
        else:
            unknown.append(source)
    for probed in stage.commit_each(engine, "plan", _probe, unknown, options):
        pieces += map(piece_from_json, probed["pieces"])
        notes.merge(probed["notes"])
    return Plan(pack(sorted(pieces, key=lambda piece: piece.file.url)), options)


def _probe(number: int, file: FileInfo, options: ReadOptions) -> dict[str, Any]:
    notes, pieces = Notes(options.skip_bad), []
    try:
        with noticing_change(file):
            pieces = cut_into_pieces(file, options, notes)
    except DamagedFileError as error:
        notes.damage(file.url, str(error))
    return {"pieces": [piece_to_json(piece) for piece in pieces], "notes": notes.as_json()}


def pack(pieces: list[Piece]) -> list[Partition]:
    costs = [max(piece.cost, 1 / TASK_FILES) for piece in pieces]
    budget = min(max(sum(costs) / LEAST_TASKS, GRAIN), 1.0)
    return [pieces[run.start : run.stop] for run in consecutive_runs(costs, budget)]


def consecutive_runs(costs: list[float], budget: float) -> list[range]:
    """Runs of items, each within the budget unless it is a single item."""
    starts, spent = [], math.inf
    for number, cost in enumerate(costs):
        if spent + cost > budget:
            starts.append(number)
            spent = 0.0
        spent += cost
    return [range(*run) for run in pairwise([*starts, len(costs)])]
