"""Which processors a job's workers get, and how its tasks are handed to them."""

import ctypes
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import ray

from equipoise.pipeline.errors import InputError
from equipoise.pipeline.runtime.progress import progress
from equipoise.pipeline.runtime.session import is_embedded

T = TypeVar("T")

_CPUS_PER_GPU = 8
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


@dataclass(frozen=True)
class Crew:
    """`size` workers, each with `cpus` processors and, on `cuda`, one GPU."""

    size: int
    device: str
    cpus: float

    @property
    def gpus(self) -> int:
        return int(self.device == "cuda")


def plan_crew(device: str, workers: int | None) -> Crew:
    """By default, a worker for each GPU of the cluster or, where it has none, for each CPU."""
    resources = ray.cluster_resources()
    cpus, gpus = resources.get("CPU", 0), int(resources.get("GPU", 0))
    device = ("cuda" if gpus else "cpu") if device == "auto" else device
    size = workers or max(1, gpus if device == "cuda" else int(cpus))
    # A cluster may grow to meet a request. A private Ray would wait for ever.
    if device == "cuda" and is_embedded() and size > gpus:
        raise InputError(
            f"{size} GPU(s) needed, {gpus} found. Lower --workers or use --device cpu."
        )
    if device == "cpu":
        return Crew(size, device, min(1, int(100 * cpus / size) / 100) if is_embedded() else 1)
    nodes = [node["Resources"] for node in ray.nodes() if node["Resources"].get("GPU")]
    share = min((node.get("CPU", 0) // node["GPU"] for node in nodes), default=1)
    return Crew(size, device, min(share, _CPUS_PER_GPU))


def run_tasks(
    label: str,
    function: Callable[..., T],
    calls: Iterable[tuple[Any, ...]],
    total: int,
    gpus: int = 0,
    at_once: int | None = None,
) -> Iterator[T]:
    """Results of one-CPU Ray tasks in the order of their calls, with a bounded number in flight."""
    task: Any = ray.remote(num_cpus=1, num_gpus=gpus)(function)
    limit = at_once or 4 * max(1, int(ray.cluster_resources().get("CPU", 0)))
    unstarted = (task.remote(*arguments) for arguments in calls)
    running = deque(islice(unstarted, limit))
    try:
        with progress(label, total) as advance:
            while running:
                yield ray.get(running.popleft())
                running.extend(islice(unstarted, 1))
                advance(1)
    finally:
        # No task may write to a folder once its job has let go of it.
        for abandoned in running:
            ray.cancel(abandoned, force=True)


def reuse_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the kernel and faulting it in again."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_MAX, 0)
            mallopt(_M_TRIM_THRESHOLD, 1 << 30)
