"""The training loop on Ray Train's workers."""

import os
import shutil
import signal
import tempfile
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import count
from typing import Any

import ray
import ray.train
from ray.train.backend import Backend
from ray.train.torch import TorchConfig, get_device
from ray.train.v2.api.config import FailureConfig, RunConfig, ScalingConfig
from ray.train.v2.torch.torch_trainer import TorchTrainer
from torch import distributed

from equipoise.core.environment import variables_set
from equipoise.core.errors import InputError, JobError
from equipoise.core.execution import ray_internals
from equipoise.core.execution.nodes import ask, count_places, explaining_waits, nodes_with
from equipoise.core.execution.session import is_embedded
from equipoise.core.execution.workers import Workers
from equipoise.core.progress import log
from equipoise.training.fitting.assignment import Assignment
from equipoise.training.fitting.replica import PeerLostError, Replica

MAX_RESTARTS = 5


def fit(assignment: Assignment, workers: Workers) -> None:
    """Train to the last checkpoint, going on from whatever `assignment.out` holds.

    Ray Train would restart workers after any error. Only the loss of one is worth that.
    """
    wanted = workers.count
    for restarts in count():
        try:
            with explaining_waits("training", workers.resources, workers.count):
                _fit_once(assignment, workers)
            return
        except ray.train.TrainingFailedError as error:
            for cause in ray_internals.worker_errors(error):
                if isinstance(cause, InputError | JobError):
                    raise cause from error
            if restarts == MAX_RESTARTS:
                raise JobError(
                    f"Workers failed {restarts + 1} times. The same command resumes.\n{error}"
                ) from error
        # Workers share each batch, so fewer of them learn the same, and no node need be replaced.
        workers = replace(workers, count=max(1, min(wanted, _places_left(workers))))
        log.warning(
            "A worker was lost. Training goes on from its last saved step, on %d worker(s).",
            workers.count,
        )


def _places_left(workers: Workers) -> int:
    """Count the workers that the nodes can hold. A lost one may not be declared dead yet."""
    # A named function of this module would make each node import torch.
    answers = ask("training", nodes_with(*workers.resources), lambda: None)
    return count_places(workers.resources, [node for node, _ in answers])


def _fit_once(assignment: Assignment, workers: Workers) -> None:
    patience = ray_internals.PATIENT_TRAIN_VARIABLES
    with (
        # Ray Train would resume anything of the same name, so it is given nothing to keep.
        tempfile.TemporaryDirectory(prefix="equipoise-train-") as scratch,
        variables_set(ray_internals.ONE_MACHINE_TRAIN_VARIABLES if is_embedded() else {}),
        variables_set({name: os.environ.get(name, value) for name, value in patience.items()}),
        _own_interrupts(),
    ):
        TorchTrainer(
            _work,
            train_loop_config={"assignment": assignment},
            torch_config=_OneMachine() if _is_one_machine() else _SeveralMachines(),
            scaling_config=ScalingConfig(
                num_workers=workers.count,
                use_gpu=bool(workers.gpus),
                resources_per_worker=workers.resources,
            ),
            run_config=RunConfig(
                storage_path=scratch, failure_config=FailureConfig(max_failures=0)
            ),
        ).fit()


def _work(config: dict[str, Assignment]) -> None:
    context = ray.train.get_context()
    replica = Replica(context.get_world_rank(), context.get_world_size(), str(get_device()))
    try:
        config["assignment"].train(replica)
    except (InputError, JobError, PeerLostError, distributed.DistError):
        raise
    except Exception as error:
        raise JobError(f"A training worker failed:\n{traceback.format_exc()}") from error


def _is_one_machine() -> bool:
    return all(node["NodeManagerAddress"].startswith("127.") for node in ray.nodes())


@dataclass
class _SeveralMachines(TorchConfig):
    """Ray Train's usual set-up, but workers end without leaving their process group first."""

    @property
    def backend_cls(self) -> type[Backend]:
        class Abrupt(super().backend_cls):  # type: ignore[misc]
            def on_shutdown(self, worker_group: Any, backend_config: Any) -> None:
                """A worker that waits for a silent peer would hold up the restart for 30 s."""

        return Abrupt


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
