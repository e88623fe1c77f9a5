"""Reads a pool as a job's scan does, without the rest of the job."""

import os
import tempfile
from pathlib import Path

from equipoise.core.execution.engine import InlineEngine
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.formats.discovery.discover import discover
from equipoise.pipeline.formats.piece import Notes, ReadOptions
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.read.plan import plan_pool
from equipoise.pipeline.stages.read.scan import read_partition
from equipoise.pipeline.stages.write.shuffle import locate_members


def members_of(pieces, pairs, options):
    """What would be written for each pair, as extension → bytes."""
    with tempfile.NamedTemporaryFile() as scratch:
        for sample in locate_members(pieces, pairs, options, scratch).to_pylist():
            content = Path(os.fsdecode(sample["url"] or scratch.name)).read_bytes()
            yield {m["extension"]: content[m["offset"] :][: m["size"]] for m in sample["members"]}


class Reading:
    def __init__(self, *locations, unpack=False, **options):
        self.members = []
        self.notes = Notes(options.get("skip_bad", False))
        with tempfile.TemporaryDirectory() as scratch:
            work = WorkFolder(scratch, "plan")
            options = ReadOptions(**options, copies=work.url)
            pool = discover([str(each) for each in locations], self.notes, caption=options.caption)
            self.plan = plan_pool(InlineEngine(), work, pool, options, self.notes)
            self.pairs = []
            for pieces in self.plan.partitions:
                pairs = read_partition(pieces, options, self.notes, self.plan.has_images)
                self.pairs += pairs.to_pylist()
                if unpack:
                    self.members += members_of(pieces, pairs, options)
        self.pieces = sum(map(len, self.plan.partitions))
        self.keys = [pair["key"] for pair in self.pairs]
        self.captions = [pair["caption"] for pair in self.pairs]
        self.dropped = [
            Reason(pair["reason"]).label if pair["reason"] else None for pair in self.pairs
        ]
        self.losses = [problem for problems in self.notes.losses.values() for problem in problems]
