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

    from equipoise.core.execution.nodes import ask, nodes_with

    # A folder of the same name on another disk would pass a plain existence check.
    mark = storage.partial_of(f"{out}/reach")
    storage.write_bytes(mark, b"")
    try:
        answers = ask(
            "checking access to the data", nodes_with("CPU", "GPU"), _problem, inputs, mark
        )
        problems = []
        for node, answer in answers:
            try:
                problem = ray.get(answer)
            except ray.exceptions.RayTaskError as error:
                problem = f"cannot run Equipoise ({str(error).strip().splitlines()[-1]})"
            if problem:
                problems.append(f"{node['NodeManagerAddress']} ({node['NodeID'][:8]}) {problem}")
    finally:
        storage.remove(mark)
    if problems:
        raise InputError(
            f"Node {problems[0]}; {len(problems)} of {len(answers)} nodes fail this check. "
            "Use object storage or a folder that all nodes mount, and give each the credentials."
        )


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
