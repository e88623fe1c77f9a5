"""Removes the stored work that is larger than what it is quickly made from."""

from equipoise.core.files import storage
from equipoise.pipeline.stages.outcome import Outcome

# Less than this is not worth the time that a later job would take to make it again.
_LEAST_BYTES = 32 << 20


def prune_work(outcome: Outcome) -> None:
    """The scan of a pool without images is only that pool, decompressed. The matches stay."""
    scan, plan = outcome.columns.scan, outcome.plan
    if plan.has_images or plan.options.clean:
        return
    pool = {piece.file for pieces in plan.partitions for piece in pieces}
    scanned = storage.stat_each([scan.stage.part(number, "arrow") for number in scan.partitions])
    stored = sum(file.size for file in scanned if file)
    if stored < max(sum(file.size for file in pool), _LEAST_BYTES):
        return
    stages = {scan.stage, outcome.balanced.stage, outcome.weighted.stage, outcome.drawn.stage}
    parts = [*((stage, "arrow") for stage in stages), (outcome.drawn.stage, "uids")]
    storage.remove(*(stage.part(at, kind) for stage, kind in parts for at in scan.partitions))
