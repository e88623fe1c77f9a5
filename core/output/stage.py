"""A stage's folder of stored work, and tasks that are done once however often a job restarts."""

from collections.abc import Callable, Sequence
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

    def commit(self, label: str, work: Callable[[], Any], writes: Sequence[str]) -> Any:
        """`work()`, in this process, on the terms of `commit_each`. Once it is committed, what it
        wrote only on the way to `writes` may be removed."""
        return _once((0, None, f"{self.folder}/{label}.json", writes), lambda *_: work())

    def commit_each(
        self,
        engine: Engine,
        label: str,
        task: Callable[..., Any],
        items: Sequence[Any],
        *shared: Any,
        writes: Callable[[int], Sequence[str]] = lambda number: (),
    ) -> list[Any]:
        """`task(number, item, *shared)` for each item. A result is JSON, and is stored as the
        task's last act; it is reused for as long as the files that the task `writes` are there."""
        jobs = [
            (number, item, self.part(number, f"{label}.json"), writes(number))
            for number, item in enumerate(items)
        ]
        return engine.map(label, _once, jobs, task, *shared)


def _once(job: tuple[int, Any, str, Sequence[str]], task: Callable[..., Any], *shared: Any) -> Any:
    number, item, marker, outputs = job

    def sizes() -> list[int | None]:
        return [file.size if file else None for file in remote.concurrently(storage.stat, outputs)]

    done = storage.read_json(marker)
    if done is None or done["sizes"] != sizes():
        done = {"result": task(number, item, *shared), "sizes": sizes()}
        storage.write_json(marker, done)
    return done["result"]
