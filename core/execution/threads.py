"""Every core of this machine, without the seconds that Ray takes to start."""

import os
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from equipoise.core.execution.engine import Engine, InlineEngine, Item, Shared, T
from equipoise.core.execution.workers import CPUS_PER_GPU, Workers
from equipoise.core.progress import progress

_AHEAD_PER_THREAD = 2
# Where versions 2 and 1 of cgroups give a CPU quota and its period.
_QUOTA_FILES = (
    ["/sys/fs/cgroup/cpu.max"],
    ["/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"],
)


class ThreadEngine(InlineEngine):
    """Runs the tasks on threads. The kernels, Arrow, polars and torch all release the GIL."""

    def __init__(self, pool: ThreadPoolExecutor, threads: int) -> None:
        self._pool, self._ahead = pool, _AHEAD_PER_THREAD * threads

    def stream(
        self,
        label: str,
        task: Callable[[Item, *Shared], T],
        items: Iterable[Item],
        *shared: *Shared,
        total: int,
        gpus: int = 0,
    ) -> Generator[T, None, None]:
        # Tasks that need the GPU take turns on it.
        ahead = 0 if gpus else self._ahead
        started: deque[Future[T]] = deque()
        try:
            with progress(label, total) as advance:
                for item in items:
                    started.append(self._pool.submit(task, item, *shared))
                    if len(started) > ahead:
                        yield self._first(started, advance)
                while started:
                    yield self._first(started, advance)
        finally:
            # No task may still be writing when its job gives up the output folder.
            wait([each for each in started if not each.cancel()])

    def on_actors(
        self, workers: Workers, actor: type, items: Iterable[T], *arguments: Any
    ) -> Generator[tuple[T, Any], None, None]:
        shared = actor(*arguments)
        running: dict[Future[Any], T] = {}

        def finished() -> Iterator[tuple[T, Any]]:
            for each in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(each), each.result()

        at_once = workers.count * workers.in_flight
        # Leaving the block waits for the threads, so none still writes when its job has ended.
        with ThreadPoolExecutor(at_once, "equipoise-actor") as threads:
            for item in items:
                running[threads.submit(shared.run, item)] = item
                if len(running) == at_once:
                    yield from finished()
            while running:
                yield from finished()

    def plan_workers(self, device: str, count: int | None) -> Workers:
        if device == "cuda":
            return Workers(1, device, min(usable_cpus(), CPUS_PER_GPU))
        return Workers(count or usable_cpus(), "cpu", 1)

    def _first(self, started: deque[Future[T]], advance: Callable[[int], object]) -> T:
        result = started[0].result()
        started.popleft()
        advance(1)
        return result


@contextmanager
def start_threads(count: int | None) -> Iterator[Engine]:
    """Run tasks on `count` threads inside the block; by default, enough for every core."""
    # One more than there are cores, since some task is mostly waiting for the disk.
    count = count or usable_cpus() + 1
    # Tasks change both of these settings for a while, and threads would restore them out of turn.
    with (
        warnings.catch_warnings(),
        threadpool_limits(1, user_api="blas"),
        ThreadPoolExecutor(count, "equipoise") as pool,
    ):
        yield ThreadEngine(pool, count)


def usable_cpus() -> int:
    """Count the cores that this process may use, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for files in _QUOTA_FILES:
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join(Path(each).read_text() for each in files).split())
            if quota > 0:
                return min(count or 1, -(-quota // period))
    return count or 1
