"""Chooses a job's engine."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

from equipoise.core.execution.engine import Engine, InlineEngine
from equipoise.core.execution.options import EngineOptions
from equipoise.core.execution.session import (
    is_connected,
    named_cluster,
    ray_session,
    why_no_private_ray,
)
from equipoise.core.execution.threads import start_threads
from equipoise.core.progress import log

# Past this, the work that holds the GIL costs threads more than Ray's start would.
LOCAL_BYTES = 16_000_000_000
_LOCAL_BYTES_WITH_RAY_UP = 64_000_000


def start_engine(options: EngineOptions, effort: int) -> AbstractContextManager[Engine]:
    """Start the engine that the options name, or under `auto` the one that suits the job.

    `effort` is the bytes of plain shards that would take as much of Python's own time.
    """
    if options.engine == "inline":
        return nullcontext(InlineEngine())
    limit = _LOCAL_BYTES_WITH_RAY_UP if is_connected() else LOCAL_BYTES
    if options.engine == "auto" and effort < limit and not named_cluster(options.address):
        return start_threads(options.workers)
    return start_ray(options.address, options.workers, cpus=options.workers)


def start_worker_engine(
    options: EngineOptions, *, needs_ray: bool, at_once: int | None = None
) -> AbstractContextManager[Engine]:
    """Start the engine of a job that encodes or trains, whose `--workers` may each hold a GPU.

    `auto` takes Ray if `needs_ray`, or if a cluster is named or connected, however small the job,
    since the GPUs may be on its other nodes. `at_once` limits Ray's tasks.
    """
    if options.engine == "inline":
        return nullcontext(InlineEngine())
    if options.engine == "ray" or needs_ray or is_connected() or named_cluster(options.address):
        return start_ray(options.address, at_once)
    return start_threads(options.workers)


@contextmanager
def start_ray(
    address: str | None, at_once: int | None = None, *, cpus: int | None = None
) -> Iterator[Engine]:
    """Run tasks on Ray inside the block, starting a private Ray if there is no cluster.

    Where a private Ray might not stay on loopback, the tasks run on threads instead.
    """
    if not (is_connected() or named_cluster(address)) and (reason := why_no_private_ray()):
        _warn_of_threads(reason)
        with start_threads(at_once) as engine:
            yield engine
        return
    from equipoise.core.execution.lost_nodes import watching_for_lost_nodes
    from equipoise.core.execution.ray_engine import RayEngine

    with ray_session(address, cpus=cpus), watching_for_lost_nodes():
        yield RayEngine(at_once)


@cache
def _warn_of_threads(reason: str) -> None:
    log.warning("This job runs in one process, on at most one GPU. %s", reason)
