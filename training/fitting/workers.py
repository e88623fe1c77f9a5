"""The training loop on Ray Train's workers."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from unittest.mock import patch

import ray
import ray.train
from ray.train.backend import Backend
from ray.train.torch import TorchConfig, get_device
from ray.train.v2.api.config import FailureConfig, LoggingConfig, RunConfig, ScalingConfig
from ray.train.v2.torch.torch_trainer import TorchTrainer
from torch import distributed

from equipoise.pipeline.errors import InputError, JobError
from equipoise.pipeline.runtime.session import is_embedded
from equipoise.training.fitting.batches import Pairs, Selection
from equipoise.training.fitting.journal import Journal, resume
from equipoise.training.fitting.loop import DivergedError, Loop
from equipoise.training.fitting.team import Team
from equipoise.training.machines import Crew, reuse_freed_memory
from equipoise.training.recipe import Recipe

MAX_RESTARTS = 5
# One machine is never pre-empted in part, and the watcher is one more process to start.
_PRIVATE_SETTINGS = {
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.5",
}


@dataclass(frozen=True)
class Assignment:
    selection: Selection
    recipe: Recipe
    checkpoints: list[int]
    out: str


def fit(assignment: Assignment, crew: Crew) -> None:
    """Train to the last checkpoint, going on from whatever `assignment.out` holds."""
    with (
        # Ray Train would resume anything of the same name, so it is given nothing to keep.
        tempfile.TemporaryDirectory(prefix="equipoise-train-") as scratch,
        patch.dict(os.environ, _PRIVATE_SETTINGS if is_embedded() else {}),
        _own_interrupts(),
    ):
        trainer = (_PrivateTrainer if is_embedded() else TorchTrainer)(
            _work,
            train_loop_config={"assignment": assignment},
            torch_config=_OneMachine() if _is_one_machine() else TorchConfig(),
            scaling_config=ScalingConfig(
                num_workers=crew.size,
                use_gpu=bool(crew.gpus),
                resources_per_worker={"CPU": crew.cpus} | ({"GPU": 1} if crew.gpus else {}),
            ),
            run_config=RunConfig(
                storage_path=scratch,
                failure_config=FailureConfig(max_failures=MAX_RESTARTS),
                logging_config=LoggingConfig(log_level="ERROR"),
            ),
        )
        try:
            result: Any = trainer.fit()
        except ray.train.TrainingFailedError as error:
            for failure in getattr(error, "worker_failures", {}).values():
                if isinstance(
                    cause := getattr(failure, "_base_exc", failure), InputError | JobError
                ):
                    raise cause from error
            raise JobError(
                f"Workers failed {MAX_RESTARTS + 1} times. The same command resumes.\n{error}"
            ) from error
    if result.return_value:
        raise result.return_value


def _work(config: dict[str, Assignment]) -> DivergedError | None:
    reuse_freed_memory()
    job, context = config["assignment"], ray.train.get_context()
    team = Team(context.get_world_rank(), context.get_world_size(), str(get_device()))
    try:
        loop = Loop(Pairs(job.selection), job.recipe, team)
        resume(loop, job.out)
        journal = Journal(loop, job.out, job.checkpoints) if team.rank == 0 else None
        for step in loop.run():
            if journal:
                journal.record(step)
    except DivergedError as error:
        # Every worker meets it at the same step, and a restart would only meet it again.
        return error
    return None


class _PrivateTrainer(TorchTrainer):
    """A private Ray has no dashboard, which this watchdog would ask for, aloud, every second."""

    def _create_default_callbacks(self) -> list[Any]:
        callbacks = super()._create_default_callbacks()
        return [each for each in callbacks if "PlacementGroupCleaner" not in type(each).__name__]


def _is_one_machine() -> bool:
    return all(node["NodeManagerAddress"].startswith("127.") for node in ray.nodes())


@dataclass
class _OneMachine(TorchConfig):
    """Workers meet through a file, since torch's usual store listens on every interface."""

    @property
    def backend_cls(self) -> type[Backend]:
        return _FileRendezvous


class _FileRendezvous(Backend):
    share_cuda_visible_devices = True

    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        self._folder = tempfile.mkdtemp(prefix="equipoise-rendezvous-")
        worker_group.execute(_join, backend_config.backend, self._folder, backend_config.timeout_s)

    def on_shutdown(self, worker_group: Any, backend_config: Any) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def _join(backend: str, folder: str, timeout_seconds: int) -> None:
    for library in ("GLOO", "NCCL"):
        os.environ.setdefault(f"{library}_SOCKET_IFNAME", "lo")
    context = ray.train.get_context()
    distributed.init_process_group(
        backend,
        init_method=f"file://{folder}/store",
        rank=context.get_world_rank(),
        world_size=context.get_world_size(),
        timeout=timedelta(seconds=timeout_seconds),
    )


@contextmanager
def _own_interrupts() -> Iterator[None]:
    """Ray Train takes over Ctrl-C for good, and turns it into an exit with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit:
        raise KeyboardInterrupt from None
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
