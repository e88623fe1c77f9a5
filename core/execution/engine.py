"""Runs tasks here or on Ray. Both add results in the same order, so both give the same bits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeVar

from equipoise.core.execution.workers import Workers
from equipoise.core.progress import progress

T = TypeVar("T")
Sums = tuple[Any, ...]

FAN_IN = 8


class Engine(ABC):
    """A task is called as `task(item, *shared)`. Shared values reach each node once."""

    @abstractmethod
    def stream(
        self,
        label: str,
        task: Callable[..., T],
        items: Iterable[Any],
        *shared: Any,
        total: int,
        gpus: int = 0,
    ) -> Generator[T, None, None]:
        """The results in the order of the items, which are taken only as they are needed."""

    @abstractmethod
    def sum(
        self, label: str, task: Callable[..., Sums], items: Sequence[Any], *shared: Any
    ) -> Sums:
        """The results, which are tuples, added place by place."""

    @abstractmethod
    def on_actors(
        self, workers: Workers, actor: type, items: Sequence[T], *arguments: Any
    ) -> Generator[tuple[T, Any], None, None]:
        """Each item with `actor(*arguments).run(item)`, as they finish. An actor takes many."""

    @abstractmethod
    def plan_workers(self, device: str, count: int | None) -> Workers:
        """By default, a worker for each GPU or, where there are none, for each CPU."""

    @abstractmethod
    def check_reach(self, inputs: Sequence[str], out: str) -> None:
        """Refuse, before any work, unless every node reads these files and shares `out`."""

    def map(
        self, label: str, task: Callable[..., T], items: Sequence[Any], *shared: Any
    ) -> list[T]:
        return list(self.stream(label, task, items, *shared, total=len(items)))


class InlineEngine(Engine):
    """One worker: this process, on its CPU."""

    def stream(
        self,
        label: str,
        task: Callable[..., T],
        items: Iterable[Any],
        *shared: Any,
        total: int,
        gpus: int = 0,
    ) -> Generator[T, None, None]:
        with progress(label, total) as advance:
            for item in items:
                yield task(item, *shared)
                advance(1)

    def sum(
        self, label: str, task: Callable[..., Sums], items: Sequence[Any], *shared: Any
    ) -> Sums:
        return reduce_in_tree(self.stream(label, task, items, *shared, total=len(items)), add)

    def on_actors(
        self, workers: Workers, actor: type, items: Sequence[T], *arguments: Any
    ) -> Generator[tuple[T, Any], None, None]:
        only = actor(*arguments)
        yield from ((item, only.run(item)) for item in items)

    def plan_workers(self, device: str, count: int | None) -> Workers:
        return Workers(1, "cuda" if device == "cuda" else "cpu", 1)

    def check_reach(self, inputs: Sequence[str], out: str) -> None:
        """This process listed them."""


def add(*parts: Sums) -> Sums:
    totals = []
    for first, *others in zip(*parts, strict=True):
        total = first + others[0] if others else first
        for other in others[1:]:
            total += other
        totals.append(total)
    return tuple(totals)


def reduce_in_tree(leaves: Iterable[T], combine: Callable[..., T]) -> T:
    """Combines leaves as they come, in a shape that depends only on their number."""
    levels: list[list[T]] = [[]]
    for leaf in leaves:
        levels[0].append(leaf)
        for depth, level in enumerate(levels):
            if len(level) == FAN_IN:
                if depth + 1 == len(levels):
                    levels.append([])
                levels[depth + 1].append(combine(*level))
                level.clear()
    rest = [node for level in reversed(levels) for node in level]
    return rest[0] if len(rest) == 1 else combine(*rest)
