"""Where the workers of a job that encodes or trains compute."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

import torch

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.execution.start import start_worker_engine
from equipoise.core.execution.workers import Workers
from equipoise.core.progress import log
from equipoise.pipeline.scoring.options import WorkerOptions
from equipoise.training.encoders.encoder import Identity, Tower
from equipoise.training.encoders.tuning import best_precision

# A device that has one of these precisions has those before it too, or is never asked for them.
_BY_HARDWARE_NEEDED = ("float32", "float16", "bfloat16")


def start_torch_engine(
    config: WorkerOptions, *, needs_ray: bool, at_once: int | None = None
) -> AbstractContextManager[Engine]:
    """Start an engine for tasks that use torch. Only Ray gives each of several workers a GPU."""
    has_several_gpus = (config.workers or 1) > 1 and local_gpus(config.device) > 0
    return start_worker_engine(config, needs_ray=needs_ray or has_several_gpus, at_once=at_once)


def local_gpus(device: str) -> int:
    """Count the GPUs of this machine that a job with this `--device` may use."""
    return torch.cuda.device_count() if device != "cpu" and torch.cuda.is_available() else 0


def plan_workers(engine: Engine, device: str, count: int | None) -> Workers:
    """Choose the number of workers and their device.

    What Ray calls a GPU may be Apple's or Intel's, so torch is asked on a node that has one.
    """
    if engine.is_local and device == "auto":
        device = "cuda" if local_gpus(device) else "cpu"
    workers = engine.plan_workers(device, count)
    if not workers.gpus or all(list(engine.stream("GPU check", _has_cuda, [0], total=1, gpus=1))):
        return workers
    if device == "cuda":
        raise InputError("--device cuda, but torch cannot use the workers' GPU. Use --device cpu.")
    log.warning("Ray has a GPU that torch cannot use as CUDA, so this job runs on CPUs.")
    return engine.plan_workers("cpu", count)


@contextmanager
def one_core_per_task() -> Iterator[None]:
    """Make torch compute on one core in each thread, as it does in each of Ray's workers.

    A sum that is split among cores rounds differently, so results would depend on the engine.
    """
    cores = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(cores)


def in_job_precision(
    engine: Engine, config: WorkerOptions, encoders: dict[Tower, Identity]
) -> dict[Tower, Identity]:
    """Set the precision that the encoders will run in.

    Under `auto` it is the best that every node has, since one that emulates it is several times
    slower. The built-in encoders have nothing to gain.
    """
    precision: str = config.precision
    networks = [tower for tower, each in encoders.items() if not each.spec.startswith("builtin:")]
    if precision == "auto" and networks:
        workers = plan_workers(engine, config.device, config.workers)
        bests = engine.ask_nodes(
            "choosing a precision", best_precision, workers.device, gpus=workers.gpus
        )
        precision = min(bests, key=_BY_HARDWARE_NEEDED.index)
    return encoders | {tower: replace(encoders[tower], precision=precision) for tower in networks}


def _has_cuda(_: int) -> bool:
    return torch.cuda.is_available()
