"""What a step of curation is, and how a list of steps is fingerprinted and run."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import ClassVar

from equipoise.core.execution.engine import Engine, T
from equipoise.core.output.work import WorkFolder
from equipoise.core.progress import Stopwatch
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.job.job import WORK_VERSION, Job
from equipoise.pipeline.stages.pairs import Pairs

# As a step's `builds_on`: its work depends on no other step.
NO_STEP = "nothing"


class Context:
    """What a step works with: the job, the engine, and the results of the steps before it.

    Results are found by their class. `context[Plan]` is the plan, and `context.put(result)` adds
    a result or replaces the one of its class.
    """

    def __init__(self, job: Job, engine: Engine, notes: Notes) -> None:
        self.job, self.config, self.engine = job, job.config, engine
        # Collects the warnings for the summary and the report.
        self.notes = notes
        self._results: list[object] = []

    def __getitem__(self, kind: type[T]) -> T:
        if (result := self.get(kind)) is None:
            raise LookupError(f"No earlier step has made a {kind.__name__}.")
        return result

    def get(self, kind: type[T]) -> T | None:
        """Return the latest result of this class, or None if the step for it did not apply."""
        return next((each for each in reversed(self._results) if isinstance(each, kind)), None)

    def put(self, result: object) -> None:
        """Make a result available to the later steps."""
        self._results.append(result)

    @property
    def pairs(self) -> Pairs:
        """The pool's pairs, as the steps so far have left them."""
        return self[Pairs]


@dataclass(frozen=True)
class Restart:
    """A step's request to start again, as this job, because the work so far has proved stale."""

    job: Job


class Step(ABC):
    """One step of curation.

    Its work folder is named for a fingerprint of `options`, `inputs`, `depends_on` and all steps
    before it. Stored work is reused exactly while that fingerprint stays the same, so a step must
    declare everything that changes what it stores.
    """

    # Starts the name of its work folder.
    name: ClassVar[str]
    # The heading under which its time is logged. Neighbouring steps may share one.
    phase: ClassVar[str]
    # Fields of `CurateConfig`, and keys of `Inputs.fingerprints`.
    options: ClassVar[tuple[str, ...]] = ()
    inputs: ClassVar[tuple[str, ...]] = ()
    # The last step whose result it uses, if that is not the one just before it. Its work is then
    # kept when a step in between changes.
    builds_on: ClassVar[str | None] = None

    def depends_on(self, job: Job) -> object:
        """Return, as JSON, whatever else it depends on, such as only one part of an option."""
        return None

    def applies(self, job: Job) -> bool:
        """Check whether this job needs the step. One that is left out changes no fingerprint."""
        return True

    @abstractmethod
    def run(self, context: Context, work: WorkFolder) -> Restart | None:
        """Do the work, storing it in `work`, and `put` any result that later steps need."""


def name_folders(steps: Sequence[Step], job: Job) -> dict[str, WorkFolder]:
    """Name the work folder of each step that applies, by the step's name."""
    if len({step.name for step in steps}) < len(steps):
        raise ValueError("Two steps have the same name.")
    so_far = start = WorkFolder(job.out, f"version-{WORK_VERSION}")
    folders: dict[str, WorkFolder] = {}
    for step in (each for each in steps if each.applies(job)):
        base = {NO_STEP: start, **folders}[step.builds_on] if step.builds_on else so_far
        folders[step.name] = work = base.then(
            step.name,
            [getattr(job.config, name) for name in step.options],
            [job.inputs.fingerprints[name] for name in step.inputs],
            step.depends_on(job),
        )
        so_far = so_far.then("and", work.name)
    return folders


def run_steps(steps: Sequence[Step], context: Context, clock: Stopwatch) -> Restart | None:
    """Run the steps that apply, in order, unless one of them asks for a restart."""
    folders = name_folders(steps, context.job)
    for phase, own in groupby(steps, attrgetter("phase")):
        with clock.timing(phase):
            for step in own:
                if step.name in folders and (restart := step.run(context, folders[step.name])):
                    return restart
    return None
