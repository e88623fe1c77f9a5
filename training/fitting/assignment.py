"""What each worker of a training job does, in this process or under Ray Train."""

from dataclasses import dataclass

from equipoise.core.execution.workers import reuse_freed_memory
from equipoise.training.fitting.batches import Selection, TrainingPairs
from equipoise.training.fitting.journal import Journal, resume
from equipoise.training.fitting.loop import Loop
from equipoise.training.fitting.replica import Replica
from equipoise.training.recipe import Recipe


@dataclass(frozen=True)
class Assignment:
    """What to train on and how, the steps to save checkpoints at, and the folder for them."""

    selection: Selection
    recipe: Recipe
    checkpoints: list[int]
    out: str

    def train(self, replica: Replica) -> None:
        """Train to the last checkpoint as this replica, resuming from whatever `out` holds."""
        reuse_freed_memory()
        loop = Loop(TrainingPairs(self.selection), self.recipe, replica)
        resume(loop, self.out)
        journal = Journal(loop, self.out, self.checkpoints) if replica.rank == 0 else None
        for step in loop.run():
            if journal:
                journal.record(step)
        loop.check()
