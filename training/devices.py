"""Where the workers of a job that encodes or trains compute."""

from dataclasses import replace

import torch

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.execution.workers import Workers
from equipoise.core.progress import log
from equipoise.pipeline.scoring.options import WorkerOptions
from equipoise.training.encoders.encoder import Identity, Tower
from equipoise.training.encoders.tuning import best_precision


def plan_workers(engine: Engine, device: str, count: int | None) -> Workers:
    """What Ray calls a GPU may be Apple's or Intel's, so torch is asked on a node that has one."""
    workers = engine.plan_workers(device, count)
    if not workers.gpus or all(list(engine.stream("GPU check", _has_cuda, [0], total=1, gpus=1))):
        return workers
    if device == "cuda":
        raise InputError("--device cuda, but torch cannot use the workers' GPU. Use --device cpu.")
    log.warning("Ray has a GPU that torch cannot use as CUDA, so this job runs on CPUs.")
    return engine.plan_workers("cpu", count)


def in_job_precision(
    engine: Engine, config: WorkerOptions, encoders: dict[Tower, Identity]
) -> dict[Tower, Identity]:
    """Under `auto` one worker decides for all. The built-in encoders have nothing to gain."""
    precision: str = config.precision
    networks = [tower for tower, each in encoders.items() if not each.spec.startswith("builtin:")]
    if precision == "auto" and networks:
        workers = plan_workers(engine, config.device, config.workers)
        (precision,) = engine.stream(
            "precision", best_precision, [workers.device], total=1, gpus=workers.gpus
        )
    return encoders | {tower: replace(encoders[tower], precision=precision) for tower in networks}


def _has_cuda(_: int) -> bool:
    return torch.cuda.is_available()
