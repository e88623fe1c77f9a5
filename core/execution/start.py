"""Chooses a job's engine."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from equipoise.core.execution.engine import Engine, InlineEngine
from equipoise.core.execution.options import EngineOptions
from equipoise.core.execution.session import is_connected, named_cluster, ray_session
from equipoise.core.execution.threads import start_threads

# Past this, the work that holds the GIL costs threads more than Ray's start would.
LOCAL_BYTES = 16_000_000_000
_LOCAL_BYTES_WITH_RAY_UP = 64_000_000


def start_engine(options: EngineOptions, effort: int) -> AbstractContextManager[Engine]:
    """`effort` is the bytes of plain shards that would take as much of Python's own time."""
    if options.engine == "inline":
        return nullcontext(InlineEngine())
    limit = _LOCAL_BYTES_WITH_RAY_UP if is_connected() else LOCAL_BYTES
    if options.engine == "auto" and effort < limit and not named_cluster(options.address):
        return start_threads(options.workers)
    return start_ray(options.address, options.workers, cpus=options.workers)


@contextmanager
def start_ray(
    address: str | None, at_once: int | None = None, *, cpus: int | None = None
) -> Iterator[Engine]:
    from equipoise.core.execution.ray_engine import RayEngine

    with ray_session(address, cpus=cpus):
        yield RayEngine(at_once)
