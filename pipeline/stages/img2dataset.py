"""Fetches a remote pool's tars only once, by trusting img2dataset's Parquet files at first.

The scan takes a tar's captions from the Parquet file beside it. Once the samples are drawn, each
tar is fetched, compared with what the scan stored, and used for the shuffle while it is at hand.
If any tar differs, the job starts again and reads the tars themselves. No other step knows of this.
"""

import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import log
from equipoise.pipeline.formats.archives.tar import TarPiece
from equipoise.pipeline.formats.pairs import read_pairs
from equipoise.pipeline.formats.piece import Notes, Piece, ReadOptions
from equipoise.pipeline.formats.sources import content
from equipoise.pipeline.job.changed_images import next_generation
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.read.plan import Partition, Plan
from equipoise.pipeline.stages.step import Context, Restart, Step
from equipoise.pipeline.stages.weigh.sample import Drawn
from equipoise.pipeline.stages.write.shuffle import ShardPlan, write_map_output

_MEMBERS = "members"


class UseTarMetadata(Step):
    """Lets the scan read the Parquet file beside a remote tar, where that spares a download."""

    name, phase = "metadata", "scan"

    def run(self, context: Context, work: WorkFolder) -> None:
        # The scan's result is the same either way, so this choice is in no fingerprint.
        plan = context[Plan]
        reads_tars_once_anyway = context.config.no_shards or plan.options.hash_images
        met_stale_input = "images" in context.job.inputs.fingerprints
        if not (reads_tars_once_anyway or met_stale_input):
            context.put(replace(plan, options=replace(plan.options, tar_metadata=True)))


@dataclass(frozen=True)
class _VerifiedPairs(Pairs):
    """Pairs whose `members` were found by reading the tars, and are stored beside the scan."""

    def read(self, number: int, columns: Sequence[str] | None = None) -> pa.Table:
        table = super().read(number, columns)
        if number not in self.unlocated or _MEMBERS not in table.column_names:
            return table
        found = self.scan.read(number, _MEMBERS)[_MEMBERS]
        return table.drop_columns(_MEMBERS).append_column(_MEMBERS, found)


@dataclass(frozen=True, kw_only=True)
class _FetchedTar(TarPiece):
    """A temporary local copy. Shards cannot be copied from it later, so its members must travel."""

    def in_place(self, samples: pa.Table) -> bool:
        return False


@dataclass(frozen=True)
class _Task:
    pairs: _VerifiedPairs
    options: ReadOptions
    shards: ShardPlan | None
    # The number of samples drawn from each partition.
    copies: Array


class VerifyTars(Step):
    """Compares with the tars all that the scan took from their Parquet files.

    Tars from which no sample was drawn are verified too, since they affected the weights.
    """

    name, phase = "verify", "write"

    def run(self, context: Context, work: WorkFolder) -> Restart | None:
        if not context.pairs.unlocated:
            return None
        pairs, plan = _VerifiedPairs(**vars(context.pairs)), context[Plan]
        options = replace(plan.options, tar_metadata=False)
        task = _Task(pairs, options, context.get(ShardPlan), context[Drawn].copies)
        partitions = [(number, plan.partitions[number]) for number in sorted(pairs.unlocated)]
        results = context.engine.stream("verify", _verify, partitions, task, total=len(partitions))
        with closing(results):
            stale = next(filter(None, results), None)
        if stale:
            log.warning(
                "%s differs from the Parquet file beside it; reading the tars instead.", stale
            )
            return Restart(next_generation(context.job, stale))
        context.put(pairs)
        return None


def _verify(partition: tuple[int, Partition], task: _Task) -> str | None:
    """Verify one numbered partition, unless that was done before. Return a tar that differs."""
    number, scan = partition[0], task.pairs.scan
    action = partial(_compare_and_shuffle, *partition, task)
    return scan.commit(f"verify-{number:08d}", action, writes=[scan.part(number, _MEMBERS)])


def _compare_and_shuffle(number: int, pieces: Partition, task: _Task) -> str | None:
    scanned, pieces = Pairs(task.pairs.scan, task.pairs.bounds).read(number), list(pieces)
    piece_of, members = scanned["piece"].to_numpy(), []
    with tempfile.TemporaryDirectory(prefix="equipoise-") as folder:
        for at in np.unique(piece_of).tolist():
            own, piece = scanned.filter(piece_of == at), pieces[at]
            if isinstance(piece, TarPiece) and own[_MEMBERS].null_count:
                pieces[at] = _fetch(piece, f"{folder}/{at}.tar")
                if (own := _read_if_same(pieces[at], own, task.options)) is None:
                    return piece.file.url
            members += own[_MEMBERS].chunks
        task.pairs.scan.write(number, pa.table({_MEMBERS: pa.chunked_array(members)}), _MEMBERS)
        if task.shards and task.copies[number]:
            write_map_output((number, pieces), task.pairs, task.shards)
    return None


def _fetch(piece: TarPiece, path: str) -> _FetchedTar:
    with piece.unchanged(), storage.explaining_full_disk(path), open(path, "wb") as file:
        content.spool(piece.file, file)
    copy = storage.stat(path)
    assert copy
    return _FetchedTar(file=copy, cost=piece.cost, split=piece.split)


def _read_if_same(tar: Piece, scanned: pa.Table, options: ReadOptions) -> pa.Table | None:
    """Read a tar's pairs. Return None if it is damaged, or they are not those that were scanned."""
    notes = Notes()
    try:
        found = read_pairs(tar, options, notes, lacks_images=False)
    except InputError:
        return None

    def values(table: pa.Table, name: str) -> list[object]:
        return list(table[name].to_pylist()) if name in table.column_names else [None] * len(table)

    names = {*found.column_names, *scanned.column_names} - {_MEMBERS, "piece"}
    differs = notes.warnings or any(values(found, name) != values(scanned, name) for name in names)
    return None if differs else found
