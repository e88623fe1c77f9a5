"""A stage's folder of stored work, and tasks that are done once however often a job restarts."""

import json
from collections.abc import Callable, Iterable, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from equipoise.core.digest import digest_of
from equipoise.core.execution.engine import Engine
from equipoise.core.files import remote, storage

WORK = "work"


def random_stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """The same numbers whichever worker asks, and whenever."""
    return np.random.default_rng([seed, number, *purpose.encode()])


@dataclass(frozen=True)
class Stage:
    """`name` ends in a fingerprint of all that the stage depends on, so work can never mix."""

    out: str
    name: str

    @property
    def folder(self) -> str:
        return f"{self.out}/{WORK}/{self.name}"

    def part(self, number: int, kind: str) -> str:
        return f"{self.folder}/{number:08d}.{kind}"

    def then(self, name: str, *options: Any) -> "Stage":
        return Stage(self.out, f"{name}-{digest_of([self.name, options])[:16]}")

    def inner(self, name: str) -> "Stage":
        """A folder of its own, for work that is removed before the rest."""
        return Stage(self.out, f"{self.name}/{name}")

    def remove(self) -> None:
        storage.remove_tree(self.folder)

    def commit(self, label: str, work: Callable[[], Any], writes: Sequence[str]) -> Any:
        """`work()`, in this process, on the terms of `commit_each`. Once it is committed, what it
        wrote only on the way to `writes` may be removed."""
        return _once((0, None, f"{self.folder}/{label}.json", writes), lambda *_: work())

    def commit_each(
        self,
        engine: Engine,
        label: str,
        task: Callable[..., Any],
        items: Iterable[Any],
        *shared: Any,
        writes: Callable[[int], Sequence[str]] = lambda number: (),
        total: int = 0,
    ) -> list[Any]:
        """`task(number, item, *shared)` for each item. A result is JSON, and is stored as the
        task's last act; it is reused for as long as the files that the task `writes` are there."""
        jobs = (
            (number, item, self.part(number, f"{label}.json"), writes(number))
            for number, item in enumerate(items)
        )
        total = len(items) if isinstance(items, Sized) else total
        return list(engine.stream(label, _once, jobs, task, *shared, total=total))

    def pending(self, label: str, outputs: Sequence[str]) -> list[int]:
        """The tasks that `commit_each` would run, where each writes one of these files."""
        sizes = _sizes(outputs)
        markers = {
            self.part(number, f"{label}.json"): number
            for number, size in enumerate(sizes)
            if size is not None
        }
        records = zip(markers.values(), remote.concurrently(_record, list(markers)), strict=True)
        done = {number for number, each in records if each and each["sizes"] == [sizes[number]]}
        return [number for number in range(len(outputs)) if number not in done]

    def is_intact(self, label: str, writes: Sequence[str]) -> bool:
        """Whether the files are as `commit` left them. With no record, they need only be filled."""
        done, sizes = _record(f"{self.folder}/{label}.json"), _sizes(writes)
        return bool(done["sizes"] == sizes) if done else all(sizes)


def _once(job: tuple[int, Any, str, Sequence[str]], task: Callable[..., Any], *shared: Any) -> Any:
    number, item, marker, outputs = job
    done = _record(marker)
    if done is None or done["sizes"] != _sizes(outputs):
        done = {"result": task(number, item, *shared), "sizes": _sizes(outputs)}
        storage.write_json(marker, done)
    return done["result"]


def _record(marker: str) -> Any:
    """A marker that a crash has emptied is no marker."""
    with suppress(FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):
        return json.loads(storage.read_bytes(marker))
    return None


def _sizes(urls: Sequence[str]) -> list[int | None]:
    return [file.size if file else None for file in storage.stat_each(urls)]
