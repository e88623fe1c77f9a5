"""The curation job: an ordered list of steps, from the pool to the run folder."""

from copy import deepcopy
from functools import partial

from equipoise.core.execution.start import start_engine
from equipoise.core.files import storage
from equipoise.core.progress import Stopwatch, log
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.job.changed_images import with_current_images
from equipoise.pipeline.job.inputs import gather_inputs
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.job.read_options import read_options
from equipoise.pipeline.job.run_folder import RunFolder
from equipoise.pipeline.report.publish import PublishReport, RunSummary
from equipoise.pipeline.run import Run, open_run
from equipoise.pipeline.stages.annotate.columns import ApplyColumns
from equipoise.pipeline.stages.annotate.join import JoinTables
from equipoise.pipeline.stages.annotate.languages import AssignLanguages, GuessLanguages
from equipoise.pipeline.stages.filter.dedup import DropDuplicates
from equipoise.pipeline.stages.filter.exclusion import DropExcluded, ReadExcludedSets
from equipoise.pipeline.stages.filter.id_lists import DropListed, KeepListed
from equipoise.pipeline.stages.filter.near.search import DropNearCopies
from equipoise.pipeline.stages.img2dataset import UseTarMetadata, VerifyTars
from equipoise.pipeline.stages.match.lists import ChooseLists
from equipoise.pipeline.stages.match.matches import MatchCaptions
from equipoise.pipeline.stages.read.plan import PlanPartitions
from equipoise.pipeline.stages.read.scan import ScanPool
from equipoise.pipeline.stages.step import Context, Restart, Step, name_folders, run_steps
from equipoise.pipeline.stages.weigh.balance import BalanceKeywords
from equipoise.pipeline.stages.weigh.budget import ApplySoftCap
from equipoise.pipeline.stages.weigh.product import MultiplyWeights
from equipoise.pipeline.stages.weigh.sample import DrawCopies
from equipoise.pipeline.stages.weigh.strata import FindStrata
from equipoise.pipeline.stages.weigh.weights import RakeWeights
from equipoise.pipeline.stages.write.outputs import ClearOutputs, WriteLists
from equipoise.pipeline.stages.write.pruning import PruneWork
from equipoise.pipeline.stages.write.samples_table import WriteSamplesTable
from equipoise.pipeline.stages.write.shards import WriteShards
from equipoise.pipeline.stages.write.shuffle import PlanShards
from equipoise.pipeline.stages.write.subset import WriteSubset

STEPS: list[Step] = [
    # Read
    PlanPartitions(),
    UseTarMetadata(),
    ScanPool(),
    # Annotate
    KeepListed(),
    DropListed(),
    JoinTables(),
    GuessLanguages(),
    AssignLanguages(),
    ApplyColumns(),
    # Filter
    ReadExcludedSets(),
    DropExcluded(),
    DropNearCopies(),
    DropDuplicates(),
    FindStrata(),
    # Match
    ChooseLists(),
    MatchCaptions(),
    # Weigh
    BalanceKeywords(),
    MultiplyWeights(),
    ApplySoftCap(),
    RakeWeights(),
    DrawCopies(),
    # Write
    PlanShards(),
    VerifyTars(),
    ClearOutputs(),
    WriteShards(),
    WriteLists(),
    WriteSubset(),
    WriteSamplesTable(),
    PublishReport(),
    PruneWork(),
]


def curate(config: CurateConfig) -> Run:
    """Filter, balance and resample a pool, and write shards and reports to `config.out`.

    Called again with the same input and options, it resumes an unfinished job, and returns a
    finished one without repeating its work.

    Returns:
        The finished run, with its counts, shards and report tables.

    Raises:
        InputError: If the input or the options are bad, or `config.out` holds the results of a
            different job and `config.overwrite` is not set.
        JobError: If storage or the cluster fails. Call the function again to resume.
    """
    out, notes, clock = storage.absolute(config.out), Notes(config.skip_bad), Stopwatch()
    with clock.timing("list"):
        job = Job(config, gather_inputs(config, out, notes), out)
        job = with_current_images(job, partial(name_folders, STEPS))
    overwrite = config.overwrite
    while restart := _run(job, deepcopy(notes), clock, overwrite):
        job, overwrite = restart.job, True
    return open_run(out)


def _run(job: Job, notes: Notes, clock: Stopwatch, overwrite: bool) -> Restart | None:
    with RunFolder(job, name_folders(STEPS, job)).claim(overwrite) as folder:
        if folder.is_complete:
            log.info("%s is already complete", job.out)
            return None
        reading = read_options(job.config)
        effort = job.inputs.effort(decodes=reading.check_images or reading.sketch_images)
        folder.start()
        with start_engine(job.config, effort) as engine:
            engine.check_reach(job.inputs.some_urls(), job.out)
            context = Context(job, engine, notes)
            context.put(folder)
            if restart := run_steps(STEPS, context, clock):
                return restart
        folder.finish({**folder.job, **context[RunSummary].record, "timings": clock.seconds})
    return None
