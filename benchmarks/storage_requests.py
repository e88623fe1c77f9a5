"""Requests to storage that `--dedup` makes, with the tasks of a large job but few rows in each."""

import shutil
from unittest.mock import patch

import numpy as np
import pyarrow as pa

from benchmarks import jobs
from benchmarks.harness import Row, require
from equipoise.core.execution.engine import InlineEngine
from equipoise.core.files import arrow, remote
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.filter import dedup
from equipoise.pipeline.stages.pairs import Pairs

# With samples of 30 kB, a billion pairs are 60,000 partitions and 1,000 buckets.
PARTITIONS_PER_BUCKET = 60
ROWS = 20


def count_requests(buckets: int) -> int:
    jobs.clear("requests")
    partitions = buckets * PARTITIONS_PER_BUCKET
    captions = np.random.default_rng(0).integers(partitions * ROWS, size=(partitions, ROWS))
    # As a URL, a local folder gets one call for each request that a bucket would.
    root = WorkFolder(f"local://{jobs.out('requests')}", "scan")
    pairs, kept = Pairs(root, np.arange(partitions + 1) * ROWS), np.zeros(ROWS, np.uint8)
    for number, own in enumerate(captions):
        table = pa.table({"key": own.astype(str), "caption": own.astype(str), "reason": kept})
        arrow.write_table(root.part(number, "arrow").removeprefix("local://"), table)

    calls, call = [], remote.call
    with (
        patch.object(remote, "call", lambda *request: calls.append(None) or call(*request)),
        patch.object(dedup, "_PAIRS_PER_BUCKET", PARTITIONS_PER_BUCKET * ROWS),
    ):
        found = dedup.drop_duplicates(InlineEngine(), root.then("dedup"), pairs, "caption")
        reasons = np.concatenate([found.reasons(number) for number in pairs.partitions])
    firsts = np.sort(np.unique(captions, return_index=True)[1])
    require(np.array_equal(np.flatnonzero(reasons == Reason.NONE), firsts), "the firsts are kept")
    shutil.rmtree(jobs.out("requests"))
    return len(calls)


def measure() -> list[Row]:
    small, large = count_requests(100), count_requests(1000)
    work = "Requests of `--dedup`, for the tasks of a billion pairs"
    return [Row(work, "a tenth of them", large / small, "×", f"{large:,}, {small:,}")]
