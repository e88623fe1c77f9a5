"""Chooses a job's engine."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from equipoise.core.execution.engine import Engine, InlineEngine
from equipoise.core.execution.options import EngineOptions
from equipoise.core.execution.session import named_cluster, ray_session

INLINE_BYTES = 64_000_000


def start_engine(options: EngineOptions, input_bytes: int) -> AbstractContextManager[Engine]:
    is_small = input_bytes < INLINE_BYTES and not named_cluster(options.address)
    if options.engine == "inline" or (options.engine == "auto" and is_small):
        return nullcontext(InlineEngine())
    return start_ray(options.address, options.workers, cpus=options.workers)


@contextmanager
def start_ray(
    address: str | None, at_once: int | None = None, *, cpus: int | None = None
) -> Iterator[Engine]:
    from equipoise.core.execution.ray_engine import RayEngine

    with ray_session(address, cpus=cpus):
        yield RayEngine(at_once)
