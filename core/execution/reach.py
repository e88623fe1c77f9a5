"""Before any work: can every node read the input and write where the driver does?"""

from collections.abc import Sequence

from equipoise.core.errors import InputError, JobError
from equipoise.core.execution.session import is_embedded
from equipoise.core.files import storage


def check_every_node_reaches(inputs: Sequence[str], out: str) -> None:
    """Refuse, naming the node, unless all working nodes read the files and share `out`."""
    if is_embedded():
        return
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    # A folder of the same name on another disk would pass a plain existence check.
    mark = storage.partial_of(f"{out}/reach")
    storage.write_bytes(mark, b"")
    try:
        probe = ray.remote(num_cpus=0, max_retries=0)(_problem)
        nodes = [node for node in ray.nodes() if node["Alive"] and _works(node["Resources"])]
        answers = [
            probe.options(
                scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            ).remote(inputs, mark)
            for node in nodes
        ]
        problems = []
        for node, answer in zip(nodes, answers, strict=True):
            try:
                problem = ray.get(answer)
            except ray.exceptions.RayTaskError as error:
                problem = f"cannot run Equipoise ({str(error).strip().splitlines()[-1]})"
            except ray.exceptions.RayError:
                continue  # The node was pre-empted just now, and will get no work.
            if problem:
                problems.append(f"{node['NodeManagerAddress']} ({node['NodeID'][:8]}) {problem}")
    finally:
        storage.remove(mark)
    if problems:
        raise InputError(
            f"Node {problems[0]}; {len(problems)} of {len(nodes)} nodes fail this check. "
            "Use object storage or a folder that all nodes mount, and give each the credentials."
        )


def _works(resources: dict[str, float]) -> bool:
    return bool(resources.get("CPU") or resources.get("GPU"))


def _problem(inputs: Sequence[str], mark: str) -> str | None:
    failures = (OSError, InputError, JobError)
    for url in inputs:
        try:
            if not storage.exists(url):
                return f"cannot find the input {url}"
            if not storage.is_remote(url):
                storage.read_bytes(url, 0, 1)
        except failures as error:
            return f"cannot read the input {url}: {error}"
    out = mark.rsplit("/", 1)[0]
    reply = storage.partial_of(f"{out}/reach")
    try:
        if not storage.exists(mark):
            return f"does not see the output folder {out}"
        storage.write_bytes(reply, b"")
        storage.remove(reply)
    except failures as error:
        return f"cannot write to the output folder {out}: {error}"
    return None
