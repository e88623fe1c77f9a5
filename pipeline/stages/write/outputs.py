"""Makes room for the job's outputs in the run folder, and writes the keyword lists it built."""

from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import layout
from equipoise.pipeline.formats.lists.keywords import write_keywords
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.run_folder import RunFolder
from equipoise.pipeline.stages.match.lists import KeywordLists
from equipoise.pipeline.stages.step import Context, Step
from equipoise.pipeline.stages.write.shuffle import ShardPlan


class ClearOutputs(Step):
    """Removes an earlier run's outputs. Up to here, a job that fails leaves that run whole."""

    name, phase = "clear", "write"

    def run(self, context: Context, work: WorkFolder) -> None:
        plan, is_built = context.get(ShardPlan), context.config.builds_keywords
        context[RunFolder].clear_for(
            samples=len(context.pairs.partitions),
            shards=len(plan.shuffle.shard_numbers) if plan else 0,
            lists=list(context[KeywordLists].by_language) if is_built else [],
        )


class WriteLists(Step):
    """Writes the keyword lists that were built from the pool, so that users can edit them."""

    name, phase = "lists", "report"

    def applies(self, job: Job) -> bool:
        return job.config.builds_keywords

    def run(self, context: Context, work: WorkFolder) -> None:
        for language, keywords in context[KeywordLists].by_language.items():
            write_keywords(f"{work.out}/{layout.list_file(language)}", keywords)
