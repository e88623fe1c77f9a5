"""Runs tasks here or on Ray. Both add results in the same order, so both give the same bits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeVar, TypeVarTuple

from equipoise.core.execution.workers import Workers
from equipoise.core.progress import progress

T = TypeVar("T")
Item = TypeVar("Item")
# The types of the arguments that all tasks of one call share.
Shared = TypeVarTuple("Shared")
Sums = tuple[Any, ...]

FAN_IN = 8


class Engine(ABC):
    """Runs `task(item, *shared)` for many items. The shared values reach each node once."""

    # Whether the tasks run in this process.
    is_local = False

    @abstractmethod
    def stream(
        self,
        label: str,
        task: Callable[[Item, *Shared], T],
        items: Iterable[Item],
        *shared: *Shared,
        total: int,
        gpus: int = 0,
    ) -> Generator[T, None, None]:
        """Yield the results in the order of the items, which are taken only as needed."""

    @abstractmethod
    def sum(
        self,
        label: str,
        task: Callable[[Item, *Shared], Sums],
        items: Sequence[Item],
        *shared: *Shared,
    ) -> Sums:
        """Add up the results, which are tuples, element by element."""

    @abstractmethod
    def on_actors(
        self, workers: Workers, actor: type, items: Iterable[T], *arguments: Any
    ) -> Generator[tuple[T, Any], None, None]:
        """Yield each item with `actor(*arguments).run(item)`, in the order of completion.

        An item is taken only when a worker has room for it, so it may depend on the results so far.
        Threads share one actor, as do the items that a worker has in flight. `run` must allow that.
        """

    @abstractmethod
    def plan_workers(self, device: str, count: int | None) -> Workers:
        """Choose the workers: by default one for each GPU or, without GPUs, for each CPU."""

    @abstractmethod
    def check_reach(self, inputs: Sequence[str], out: str) -> None:
        """Refuse, before any work, unless every node reads these files and shares `out`."""

    def ask_nodes(
        self, label: str, task: Callable[[Item], T], item: Item, *, gpus: int = 0
    ) -> list[T]:
        """Return `task(item)` from each node that could run such a task, and at least from one."""
        return list(self.stream(label, task, [item], total=1, gpus=gpus))

    def map(
        self,
        label: str,
        task: Callable[[Item, *Shared], T],
        items: Sequence[Item],
        *shared: *Shared,
    ) -> list[T]:
        """Return the results in the order of the items."""
        return list(self.stream(label, task, items, *shared, total=len(items)))


class InlineEngine(Engine):
    """Runs the tasks one by one in this process."""

    is_local = True

    def stream(
        self,
        label: str,
        task: Callable[[Item, *Shared], T],
        items: Iterable[Item],
        *shared: *Shared,
        total: int,
        gpus: int = 0,
    ) -> Generator[T, None, None]:
        with progress(label, total) as advance:
            for item in items:
                yield task(item, *shared)
                advance(1)

    def sum(
        self,
        label: str,
        task: Callable[[Item, *Shared], Sums],
        items: Sequence[Item],
        *shared: *Shared,
    ) -> Sums:
        return reduce_in_tree(self.stream(label, task, items, *shared, total=len(items)), add)

    def on_actors(
        self, workers: Workers, actor: type, items: Iterable[T], *arguments: Any
    ) -> Generator[tuple[T, Any], None, None]:
        only = actor(*arguments)
        yield from ((item, only.run(item)) for item in items)

    def plan_workers(self, device: str, count: int | None) -> Workers:
        return Workers(1, "cuda" if device == "cuda" else "cpu", 1)

    def check_reach(self, inputs: Sequence[str], out: str) -> None:
        """This process listed them."""


def add(*parts: Sums) -> Sums:
    """Add tuples element by element."""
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
