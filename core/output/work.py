"""A folder of stored work, and tasks that are done once however often a job restarts."""

import json
from collections.abc import Callable, Iterable, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from equipoise.core.digest import digest_of
from equipoise.core.execution.engine import Engine, Item, Shared, T
from equipoise.core.files import arrow, remote, storage

WORK = "work"

# Gives the files that the task with this number writes.
Writes = Callable[[int], Sequence[str]]


def random_stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """Return a generator that gives the same numbers whichever worker asks, and whenever."""
    return np.random.default_rng([seed, number, *purpose.encode()])


@dataclass(frozen=True)
class WorkFolder:
    """The folder `out/work/name`, in which tasks store their results.

    `name` ends in a fingerprint of all that the work depends on, so two jobs' work never mixes.
    This is how jobs resume: a finished task leaves a *marker*, a JSON file with its result and the
    sizes of the files that it wrote, and is not run again while those files are intact.
    """

    out: str
    name: str

    @property
    def url(self) -> str:
        """The folder's path or URL."""
        return f"{self.out}/{WORK}/{self.name}"

    def part(self, number: int, kind: str = "arrow") -> str:
        """Return the URL of one task's file of this kind."""
        return f"{self.url}/{number:08d}.{kind}"

    def parts(self, *kinds: str) -> Writes:
        """Declare that each task writes one file of each of these kinds."""
        return lambda number: [self.part(number, kind) for kind in kinds]

    def read(self, number: int, kind: str = "arrow") -> pa.Table:
        """Read a table that `write` stored."""
        return arrow.read_table(self.part(number, kind))

    def write(self, number: int, table: pa.Table, kind: str = "arrow") -> None:
        """Store one task's table."""
        arrow.write_table(self.part(number, kind), table)

    def then(self, name: str, *dependencies: Any) -> "WorkFolder":
        """Name the folder of work that depends on this work and on these JSON values."""
        return WorkFolder(self.out, f"{name}-{digest_of([self.name, dependencies])[:16]}")

    def inner(self, name: str) -> "WorkFolder":
        """Name a subfolder, which can be removed before the rest."""
        return WorkFolder(self.out, f"{self.name}/{name}")

    def remove(self) -> None:
        """Remove the folder and all that it holds."""
        storage.remove_tree(self.url)

    def commit(self, label: str, action: Callable[[], T], writes: Sequence[str]) -> T:
        """Run `action` in this process, unless it has finished before, and return its result.

        Once it is committed, files that it wrote only on the way to `writes` may be removed.
        """
        return _once(f"{self.url}/{label}.json", writes, action)

    def commit_each(
        self,
        engine: Engine,
        label: str,
        task: Callable[[int, Item, *Shared], T],
        items: Iterable[Item],
        *shared: *Shared,
        writes: Writes = lambda number: (),
        total: int = 0,
        gpus: int = 0,
    ) -> list[T]:
        """Run `task(number, item, *shared)` for each item that has not finished before.

        Returns all results, which must be JSON values. `total` counts items that have no length.
        """
        calls = (
            _Call(self.part(number, f"{label}.json"), writes(number), (number, item))
            for number, item in enumerate(items)
        )
        total = len(items) if isinstance(items, Sized) else total
        return list(engine.stream(label, _run, calls, task, *shared, total=total, gpus=gpus))

    def commit_range(
        self,
        engine: Engine,
        label: str,
        task: Callable[[int, *Shared], T],
        count: int,
        *shared: *Shared,
        writes: Writes = lambda number: (),
    ) -> list[T]:
        """Run `task(number, *shared)` for each number below `count`, as `commit_each` does."""
        calls = (
            _Call(self.part(number, f"{label}.json"), writes(number), (number,))
            for number in range(count)
        )
        return list(engine.stream(label, _run, calls, task, *shared, total=count))

    def pending(self, label: str, outputs: Sequence[str]) -> list[int]:
        """List the tasks that `commit_each` would run, where each writes one of these files."""
        sizes = _sizes(outputs)
        markers = {
            self.part(number, f"{label}.json"): number
            for number, size in enumerate(sizes)
            if size is not None
        }
        records = zip(markers.values(), remote.concurrently(_record, list(markers)), strict=True)
        done = {number for number, each in records if each and each["sizes"] == [sizes[number]]}
        return [number for number in range(len(outputs)) if number not in done]

    def is_done(self, label: str, writes: Sequence[str]) -> bool:
        """Check whether `commit` would skip the action."""
        return _finished(f"{self.url}/{label}.json", writes) is not None

    def is_intact(self, label: str, writes: Sequence[str]) -> bool:
        """Check that the files are as `commit` left them or, with no marker, that none is empty."""
        done, sizes = _record(f"{self.url}/{label}.json"), _sizes(writes)
        return bool(done["sizes"] == sizes) if done else all(sizes)


class _Call(NamedTuple):
    marker: str
    outputs: Sequence[str]
    # The task's own arguments, which come before the shared ones.
    arguments: tuple[object, ...]


def _run(call: _Call, task: Callable[..., T], *shared: object) -> T:
    return _once(call.marker, call.outputs, partial(task, *call.arguments, *shared))


def _once(marker: str, outputs: Sequence[str], action: Callable[[], T]) -> T:
    if (done := _finished(marker, outputs)) is None:
        done = {"result": action(), "sizes": _sizes(outputs)}
        storage.write_json(marker, done)
    result: T = done["result"]
    return result


def _finished(marker: str, outputs: Sequence[str]) -> Any:
    """Read a task's marker, or return None unless its files are as large as the marker says."""
    done = _record(marker)
    return done if done is not None and done["sizes"] == _sizes(outputs) else None


def _record(marker: str) -> Any:
    """Read a marker. One that a crash has emptied counts as missing."""
    with suppress(FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):
        return json.loads(storage.read_bytes(marker))
    return None


def _sizes(urls: Sequence[str]) -> list[int | None]:
    return [file.size if file else None for file in storage.stat_each(urls)]
