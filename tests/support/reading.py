"""Reads a pool as a job's scan does, without the rest of the job."""

import tempfile

from equipoise.core.execution.engine import InlineEngine
from equipoise.core.output.stage import Stage
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.formats.sources.discovery import discover
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.plan import plan_pool
from equipoise.pipeline.stages.scan import read_partition


class Reading:
    def __init__(self, *locations, **options):
        self.notes = Notes(options.get("skip_bad", False))
        with tempfile.TemporaryDirectory() as scratch:
            stage = Stage(scratch, "plan")
            options = ReadOptions(**options, copies=stage.folder)
            pool = discover([str(each) for each in locations], self.notes)
            self.plan = plan_pool(InlineEngine(), stage, pool, options, self.notes)
            self.pairs = [
                pair
                for pieces in self.plan.partitions
                for pair in read_partition(
                    pieces, options, self.notes, self.plan.has_images
                ).to_pylist()
            ]
        self.pieces = sum(map(len, self.plan.partitions))
        self.keys = [pair["key"] for pair in self.pairs]
        self.captions = [pair["caption"] for pair in self.pairs]
        self.dropped = [
            Reason(pair["reason"]).label if pair["reason"] else None for pair in self.pairs
        ]
        self.losses = [problem for problems in self.notes.losses.values() for problem in problems]
