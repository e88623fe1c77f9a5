"""Removes the stored work that is larger than what it is quickly made from."""

from equipoise.core.files import storage
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.stages.pairs import REASONS
from equipoise.pipeline.stages.read.plan import Plan
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.weigh.balance import KeywordWeights
from equipoise.pipeline.stages.weigh.sample import Drawn
from equipoise.pipeline.stages.weigh.weights import Weighted

# Less than this is not worth the time that a later job would take to make it again.
_LEAST_BYTES = 32 << 20


class PruneWork(Step):
    """Removes the scan of a pool without images, which is only that pool decompressed.

    The weights and the draw go with it. The matches stay, since they are slow to make again.
    """

    name, phase = "prune", "report"

    def run(self, context: Context, work: WorkFolder) -> None:
        pairs, plan, draw = context.pairs, context[Plan], context[Drawn].work
        if plan.has_images or plan.options.clean:
            return
        pool = {piece.file for pieces in plan.partitions for piece in pieces}
        scanned = storage.stat_each([pairs.scan.part(number) for number in pairs.partitions])
        stored = sum(file.size for file in scanned if file)
        if stored < max(sum(file.size for file in pool), _LEAST_BYTES):
            return
        folders = {
            pairs.scan,
            context[KeywordWeights].weights.work,
            context[Weighted].weights.work,
            draw,
        }
        parts = [*((folder, "arrow") for folder in folders), (draw, "uids"), (draw, REASONS)]
        storage.remove(
            *(folder.part(at, kind) for folder, kind in parts for at in pairs.partitions)
        )
