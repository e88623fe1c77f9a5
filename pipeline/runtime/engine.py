"""Runs tasks here or on Ray. Both add results in the same order, so both give the same bits."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

from equipoise.pipeline.config import EngineOptions
from equipoise.pipeline.errors import InputError, JobError
from equipoise.pipeline.runtime.progress import progress
from equipoise.pipeline.runtime.session import named_cluster, ray_session

T = TypeVar("T")
Sums = tuple[Any, ...]

INLINE_BYTES = 64_000_000
_FAN_IN = 8
# A spot worker may be pre-empted many times in a long job.
_RETRIES = 20


class Engine(Protocol):
    """A task is called as `task(item, *shared)`. Shared values reach each node once."""

    is_distributed: bool

    def map(
        self, label: str, task: Callable[..., T], items: Sequence[Any], *shared: Any
    ) -> list[T]:
        """The results, in the order of the items."""

    def sum(
        self, label: str, task: Callable[..., Sums], items: Sequence[Any], *shared: Any
    ) -> Sums:
        """The results, which are tuples, added place by place."""


@contextmanager
def start_engine(options: EngineOptions, input_bytes: int) -> Iterator[Engine]:
    is_small = input_bytes < INLINE_BYTES and not named_cluster(options.address)
    if options.engine == "inline" or (options.engine == "auto" and is_small):
        yield InlineEngine()
        return
    with ray_session(options.address, cpus=options.workers):
        yield RayEngine(options.workers)


def _add(*parts: Sums) -> Sums:
    totals = []
    for first, *others in zip(*parts, strict=True):
        total = first + others[0] if others else first
        for other in others[1:]:
            total += other
        totals.append(total)
    return tuple(totals)


def _tree(leaves: Iterable[T], combine: Callable[..., T]) -> T:
    """Combines leaves as they come, in a shape that depends only on their number."""
    levels: list[list[T]] = [[]]
    for leaf in leaves:
        levels[0].append(leaf)
        for depth, level in enumerate(levels):
            if len(level) == _FAN_IN:
                if depth + 1 == len(levels):
                    levels.append([])
                levels[depth + 1].append(combine(*level))
                level.clear()
    rest = [node for level in reversed(levels) for node in level]
    return rest[0] if len(rest) == 1 else combine(*rest)


class InlineEngine:
    is_distributed = False

    def map(
        self, label: str, task: Callable[..., T], items: Sequence[Any], *shared: Any
    ) -> list[T]:
        return list(self._each(label, task, items, shared))

    def sum(
        self, label: str, task: Callable[..., Sums], items: Sequence[Any], *shared: Any
    ) -> Sums:
        return _tree(self._each(label, task, items, shared), _add)

    @staticmethod
    def _each(
        label: str, task: Callable[..., T], items: Sequence[Any], shared: Sums
    ) -> Iterator[T]:
        with progress(label, len(items)) as advance:
            for item in items:
                yield task(item, *shared)
                advance(1)


def _call(task: Callable[..., T], *arguments: Any) -> tuple[None, T]:
    """The first value tells the driver that the task ended well, without moving the second."""
    return None, task(*arguments)


class RayEngine:
    is_distributed = True

    def __init__(self, workers: int | None = None) -> None:
        import ray

        self._ray: Any = ray
        self._call = self._ray.remote(num_cpus=1, num_returns=2, max_retries=_RETRIES)(_call)
        self._workers = workers
        self._cpus, self._cpus_read_at = 0, float("-inf")

    def map(
        self, label: str, task: Callable[..., T], items: Sequence[Any], *shared: Any
    ) -> list[T]:
        with self._flight(label, len(items)) as submit:
            handles = self._share(shared) if items else []
            results = [submit(1, task, item, *handles) for item in items]
        return list(self._get(results))

    def sum(
        self, label: str, task: Callable[..., Sums], items: Sequence[Any], *shared: Any
    ) -> Sums:
        with self._flight(label, len(items)) as submit:
            handles = self._share(shared)
            leaves = (submit(1, task, item, *handles) for item in items)
            root = _tree(leaves, lambda *parts: submit(0, _add, *parts))
        return tuple(self._get(root))

    def _share(self, values: Sums) -> list[Any]:
        return [
            each if isinstance(each, int | float | str | None) else self._ray.put(each)
            for each in values
        ]

    def _get(self, references: Any) -> Any:
        try:
            return self._ray.get(references)
        except self._ray.exceptions.RayTaskError as error:
            if isinstance(error.cause, InputError | JobError | PermissionError):
                raise error.cause from None
            raise
        except self._ray.exceptions.RayError as error:
            raise JobError(f"Ray gave up on a task; the same command resumes. {error}") from error

    def _window(self) -> int:
        """More tasks than CPUs, so that none idles and an autoscaler sees demand."""
        if time.monotonic() - self._cpus_read_at > 5:
            self._cpus = int(self._ray.cluster_resources().get("CPU", 0))
            self._cpus_read_at = time.monotonic()
        if self._workers and self._workers < self._cpus:
            return self._workers
        return 2 * (self._workers or max(self._cpus, 4))

    @contextmanager
    def _flight(self, label: str, total: int) -> Iterator[Callable[..., Any]]:
        """Yields `submit(progress, task, *arguments)`, which waits while the window is full."""
        flying: dict[Any, int] = {}
        call = self._call.options(name=label)

        def land() -> None:
            for ended in self._ray.wait(list(flying), timeout=5)[0]:
                amount = flying.pop(ended)
                self._get(ended)
                advance(amount)

        def submit(amount: int, *arguments: Any) -> Any:
            while len(flying) >= self._window():
                land()
            ended, result = call.remote(*arguments)
            flying[ended] = amount
            return result

        with progress(label, total) as advance:
            try:
                yield submit
                while flying:
                    land()
            except BaseException:
                # Nothing may still be writing once the job has given up its folder.
                for ended in flying:
                    self._ray.cancel(ended)
                if flying:
                    self._ray.wait(list(flying), num_returns=len(flying), timeout=30)
                raise
