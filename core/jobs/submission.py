"""From a command's options to a running job."""

import os
import re
import shlex
import tempfile
from collections.abc import Sequence
from pathlib import Path

from equipoise.core.errors import InputError
from equipoise.core.jobs.bundle import copy_package
from equipoise.core.jobs.server import JobServer
from equipoise.core.jobs.shipping import Shipment


def job_variables(settings: Sequence[str]) -> dict[str, str]:
    """`NAME=VALUE` as given, and a bare `NAME` with its value here."""
    variables = {}
    for position, setting in enumerate(settings, 1):
        name, has_value, value = setting.partition("=")
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            # The text is not shown, since it may be a secret.
            raise InputError(f"--env number {position} must be NAME or NAME=VALUE.")
        if not has_value and name not in os.environ:
            raise InputError(f"--env {name}: not set here. Export it, or write {name}=VALUE.")
        variables[name] = value if has_value else os.environ[name]
    return variables


def entrypoint(python: str, arguments: Sequence[str], shipment: Shipment) -> str:
    """The job's shell command. Ray puts the shipped package first on its module path."""
    steps = [["equipoise.cli.unpack", *shipment.shared]] if shipment.shared else []
    steps.append(["equipoise.cli", *arguments])
    return " && ".join(shlex.join([python, "-m", *step]) for step in steps)


def start(server: JobServer, command: str, shipment: Shipment, variables: dict[str, str]) -> str:
    with tempfile.TemporaryDirectory(prefix="equipoise-") as folder:
        # Apart, so that jobs with other inputs share the package, and the kernels compiled in it.
        package, inputs = Path(folder, "equipoise"), Path(folder, "inputs.zip")
        copy_package(package)
        shipment.bundle.write(inputs)
        return server.submit(command, str(package), str(inputs), variables)
