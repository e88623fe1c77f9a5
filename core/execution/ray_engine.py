"""The engine on Ray: a bounded number of tasks in flight, each run again if its node is lost."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import ray

from equipoise.core.errors import InputError, JobError
from equipoise.core.execution.engine import Engine, Item, Shared, Sums, T, add, reduce_in_tree
from equipoise.core.execution.nodes import ask, explaining_waits, nodes_with
from equipoise.core.execution.reach import check_every_node_reaches
from equipoise.core.execution.session import is_embedded
from equipoise.core.execution.workers import CPUS_PER_GPU, Workers
from equipoise.core.progress import progress

# A spot worker may be pre-empted many times in a long job.
_RETRIES = 20
_DEATHS_PER_ACTOR = 5


class RayEngine(Engine):
    """Runs the tasks on the Ray that this process is connected to."""

    def __init__(self, at_once: int | None = None) -> None:
        self._at_once = at_once
        self._calls: dict[int, Any] = {}
        self._cpus, self._cpus_read_at = 0, float("-inf")

    def stream(
        self,
        label: str,
        task: Callable[[Item, *Shared], T],
        items: Iterable[Item],
        *shared: *Shared,
        total: int,
        gpus: int = 0,
    ) -> Generator[T, None, None]:
        with self._window(label, total, gpus) as window:
            handles = _share(shared) if total else []
            results: deque[Any] = deque()
            for item in items:
                results.append(window.submit(1, task, item, *handles))
                while results and window.has_ended(results[0]):
                    yield _get(results.popleft())
            for result in results:
                while not window.has_ended(result):
                    window.wait_for_one()
                yield _get(result)

    def sum(
        self,
        label: str,
        task: Callable[[Item, *Shared], Sums],
        items: Sequence[Item],
        *shared: *Shared,
    ) -> Sums:
        with self._window(label, len(items)) as window:
            handles = _share(shared)
            leaves = (window.submit(1, task, item, *handles) for item in items)
            root = reduce_in_tree(leaves, lambda *parts: window.submit(0, add, *parts))
        return tuple(_get(root))

    def on_actors(
        self, workers: Workers, actor: type, items: Iterable[T], *arguments: Any
    ) -> Generator[tuple[T, Any], None, None]:
        needs: dict[str, Any] = {"num_cpus": workers.resources["CPU"], "num_gpus": workers.gpus}
        needs["max_concurrency"] = workers.in_flight
        remote: Any = ray.remote(**needs)(actor)
        fresh, lost, is_exhausted = iter(items), list[T](), False
        running: dict[Any, tuple[Any, list[T]]] = {}
        started: list[Any] = []

        def start() -> None:
            started.append(remote.remote(*arguments))
            # Only an actor that has answered gets work, since the cluster may never place it.
            for _ in range(workers.in_flight):
                running[started[-1].__ray_ready__.remote()] = started[-1], []

        def calls_of(handle: Any) -> list[Any]:
            return [call for call, (its, _) in running.items() if its is handle]

        try:
            for _ in range(workers.count):
                start()
            while not is_exhausted or lost or any(held for _, held in running.values()):
                with explaining_waits(actor.__name__, workers.resources):
                    (answer,), _ = ray.wait(list(running))
                handle, held = running.pop(answer)
                try:
                    result = _get(answer, passing=ray.exceptions.RayActorError)
                except ray.exceptions.RayActorError as error:
                    if len(started) > workers.count * _DEATHS_PER_ACTOR:
                        message = f"Workers keep dying. The same command resumes.\n{error}"
                        raise JobError(message) from error
                    # Only its connection may have broken, and then it would keep its place.
                    ray.kill(handle)
                    lost += held + [x for call in calls_of(handle) for x in running.pop(call)[1]]
                    start()
                    continue
                yield from ((item, result) for item in held)
                if following := [lost.pop()] if lost else list(islice(fresh, 1)):
                    running[handle.run.remote(*following)] = handle, following
                else:
                    is_exhausted = True
                    if not calls_of(handle):
                        ray.kill(handle)
        finally:
            for handle in started:
                ray.kill(handle)

    def plan_workers(self, device: str, count: int | None) -> Workers:
        resources = ray.cluster_resources()
        cpus, gpus = resources.get("CPU", 0), int(resources.get("GPU", 0))
        device = ("cuda" if gpus else "cpu") if device == "auto" else device
        count = count or max(1, gpus if device == "cuda" else int(cpus))
        # A cluster may grow to meet a request. A private Ray would wait for ever.
        if device == "cuda" and is_embedded() and count > gpus:
            raise InputError(
                f"{count} GPU(s) needed, {gpus} found. Lower --workers or use --device cpu."
            )
        if device == "cpu":
            share = min(1, int(100 * cpus / count) / 100) if is_embedded() else 1
            return Workers(count, device, share)
        nodes = [node["Resources"] for node in nodes_with("GPU")]
        shares = [node["CPU"] // node["GPU"] for node in nodes if node.get("CPU")]
        return Workers(count, device, max(1, min([*shares, CPUS_PER_GPU])))

    def check_reach(self, inputs: Sequence[str], out: str) -> None:
        check_every_node_reaches(inputs, out)

    def ask_nodes(
        self, label: str, task: Callable[[Item], T], item: Item, *, gpus: int = 0
    ) -> list[T]:
        answers = ask(label, nodes_with("GPU" if gpus else "CPU"), task, item, gpus=gpus)
        # With no such node up, an ordinary task makes an autoscaler start one.
        return [_get(each) for _, each in answers] or super().ask_nodes(
            label, task, item, gpus=gpus
        )

    def _width(self) -> int:
        """More tasks than CPUs, so that none idles and an autoscaler sees demand."""
        if time.monotonic() - self._cpus_read_at > 5:
            self._cpus = int(ray.cluster_resources().get("CPU", 0))
            self._cpus_read_at = time.monotonic()
        if self._at_once and self._at_once < self._cpus:
            return self._at_once
        return 2 * (self._at_once or max(self._cpus, 4))

    def _remote_call(self, gpus: int) -> Any:
        """A worker keeps its CUDA context, and the GPU memory in it, so it ends with a GPU task."""
        if gpus not in self._calls:
            needs: dict[str, Any] = (
                {"num_cpus": 0, "num_gpus": gpus, "max_calls": 1} if gpus else {}
            )
            self._calls[gpus] = ray.remote(num_returns=2, max_retries=_RETRIES, **needs)(_call)
        return self._calls[gpus]

    @contextmanager
    def _window(self, label: str, total: int, gpus: int = 0) -> Iterator["_Window"]:
        needs = {"GPU": gpus} if gpus else {"CPU": 1}
        with progress(label, total) as advance, explaining_waits(label, needs):
            window = _Window(self._remote_call(gpus).options(name=label), self._width, advance)
            try:
                yield window
                window.wait_for_all()
            finally:
                window.cancel()


class _Window:
    """The tasks in flight."""

    def __init__(self, call: Any, width: Callable[[], int], advance: Callable[[int], Any]) -> None:
        self._call, self._width, self._advance = call, width, advance
        # From a task's result to its sign of an end, and the progress that it stands for.
        self._running: dict[Any, tuple[Any, int]] = {}

    def submit(self, amount: int, *arguments: Any) -> Any:
        while len(self._running) >= self._width():
            self.wait_for_one()
        ended, result = self._call.remote(*arguments)
        self._running[result] = ended, amount
        return result

    def has_ended(self, result: Any) -> bool:
        return result not in self._running

    def wait_for_one(self) -> None:
        """Returns now and then regardless, since the cluster may have grown."""
        results = {ended: result for result, (ended, _) in self._running.items()}
        for ended in ray.wait(list(results), timeout=5)[0]:
            _, amount = self._running.pop(results[ended])
            _get(ended)
            self._advance(amount)

    def wait_for_all(self) -> None:
        while self._running:
            self.wait_for_one()

    def cancel(self) -> None:
        """Nothing may still be writing once the job has given up its folder."""
        if ray.is_initialized() and (signs := [ended for ended, _ in self._running.values()]):
            for ended in signs:
                ray.cancel(ended)
            ray.wait(signs, num_returns=len(signs), timeout=30)


def _call(task: Callable[..., T], *arguments: Any) -> tuple[None, T]:
    """The first value tells the driver that the task ended well, without moving the second."""
    return None, task(*arguments)


def _share(values: Sums) -> list[Any]:
    plain = int | float | str | None
    return [each if isinstance(each, plain) else ray.put(each) for each in values]


def _get(reference: Any, passing: Any = ()) -> Any:
    """A task's own message comes out as it was raised."""
    try:
        return ray.get(reference)
    except passing:
        raise
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, InputError | JobError | PermissionError):
            raise error.cause from None
        raise
    except ray.exceptions.RayError as error:
        raise JobError(f"Ray gave up on a task; the same command resumes. {error}") from error
