"""Every core of this machine, without the seconds that Ray takes to start."""

import os
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from equipoise.core.execution.engine import Engine, InlineEngine, Item, Shared, T
from equipoise.core.progress import progress

_AHEAD_PER_THREAD = 2


class ThreadEngine(InlineEngine):
    """The kernels, Arrow, polars and the copies all release the GIL."""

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
        started: deque[Future[T]] = deque()
        try:
            with progress(label, total) as advance:
                for item in items:
                    started.append(self._pool.submit(task, item, *shared))
                    if len(started) > self._ahead:
                        yield self._first(started, advance)
                while started:
                    yield self._first(started, advance)
        finally:
            # No task may still be writing when its job gives up the output folder.
            wait([each for each in started if not each.cancel()])

    def _first(self, started: deque[Future[T]], advance: Callable[[int], object]) -> T:
        result = started[0].result()
        started.popleft()
        advance(1)
        return result


@contextmanager
def start_threads(count: int | None) -> Iterator[Engine]:
    # One more than there are cores, since some task is mostly waiting for the disk.
    count = count or usable_cpus() + 1
    # Tasks change both of these settings for a while, and threads would restore them out of turn.
    with (
        warnings.catch_warnings(),
        threadpool_limits(1),
        ThreadPoolExecutor(count, "equipoise") as pool,
    ):
        yield ThreadEngine(pool, count)


def usable_cpus() -> int:
    """Within a container's quota, which the count of the machine's cores knows nothing of."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(count or 1, -(-quota // period))
    return count or 1
