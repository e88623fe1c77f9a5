"""Questions to each node of a cluster, and what to say while the cluster keeps a job waiting."""

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from equipoise.core.progress import log, repeating

Node = dict[str, Any]

_SECONDS_BETWEEN_LINES = 8
# Other jobs may hold all GPUs of a node for hours.
_SECONDS_FOR_A_GPU = 60
_NODES_NAMED = 3


def nodes_with(*resources: str) -> list[Node]:
    """List the live nodes that offer any of these resources, such as "CPU"."""
    live = (node for node in ray.nodes() if node["Alive"])
    return [node for node in live if any(map(node["Resources"].get, resources))]


def ask(
    label: str, nodes: list[Node], task: Callable[..., object], *arguments: object, gpus: int = 0
) -> list[tuple[Node, Any]]:
    """Run a task on each node, and pair the nodes with references to what it returned or raised.

    A node that is lost meanwhile is left out. So is one whose GPUs stay busy, if another answers.
    """
    remote: Any = ray.remote(num_cpus=0, num_gpus=gpus, max_retries=2)(task)

    def send(node: Node) -> Any:
        place = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        return remote.options(name=label, scheduling_strategy=place).remote(*arguments)

    asked = {send(node): node for node in nodes}
    waiting, answered, start = list(asked), set[Any](), time.monotonic()

    def say() -> None:
        names = [asked[each]["NodeManagerAddress"] for each in waiting]
        more = f" and {len(names) - _NODES_NAMED} more" * (len(names) > _NODES_NAMED)
        if names:
            log.info("%s: waiting for node %s%s", label, ", ".join(names[:_NODES_NAMED]), more)

    with repeating(say, _SECONDS_BETWEEN_LINES):
        while waiting and not (gpus and answered and time.monotonic() - start > _SECONDS_FOR_A_GPU):
            ended, waiting = ray.wait(waiting, num_returns=len(waiting), timeout=1)
            answered.update(filter(_has_run, ended))
            # A request to a node that went silent can outlast Ray's verdict on it by minutes.
            live = {node["NodeID"] for node in ray.nodes() if node["Alive"]} if waiting else ()
            waiting = [each for each in waiting if asked[each]["NodeID"] in live]
    for each in asked.keys() - answered:
        ray.cancel(each)
    return [(node, each) for each, node in asked.items() if each in answered]


def count_places(needs: Mapping[str, float], nodes: list[Node]) -> int:
    """Count the workers with these needs that the nodes could hold."""
    needed = {name: amount for name, amount in needs.items() if amount}
    return sum(
        min(int(node["Resources"].get(name, 0) / needed[name] + 1e-6) for name in needed)
        for node in nodes
    )


def explaining_waits(
    label: str, needs: Mapping[str, float], workers: int = 1
) -> AbstractContextManager[None]:
    """Inside the block, say so whenever the cluster is too small for this many workers."""

    def say() -> None:
        if (places := count_places(needs, nodes_with(*needs))) < workers:
            log.info(
                "%s: waiting for nodes to join, since the cluster has room for %d %s worker(s) "
                "and the job needs %d",
                *(label, places, "GPU" if needs.get("GPU") else "CPU", workers),
            )

    return repeating(say, _SECONDS_BETWEEN_LINES)


def _has_run(reference: Any) -> bool:
    try:
        ray.get(reference)
    except ray.exceptions.RayError as error:
        return isinstance(error, ray.exceptions.RayTaskError)
    return True
