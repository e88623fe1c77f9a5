"""A connection to Ray: the caller's own, a named cluster, or a private one on loopback."""

import logging
import os
import secrets
import site
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from equipoise.core.environment import variables_set
from equipoise.core.errors import InputError
from equipoise.core.execution import ray_internals

# A task is given one CPU; left alone, polars would start a thread per core in every worker.
_WORKER_ENVIRONMENT = {"POLARS_MAX_THREADS": "1"}
_EMBEDDED_MARK = "EQUIPOISE_EMBEDDED_RAY"


def is_connected() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def named_cluster(address: str | None) -> str | None:
    """The cluster that the user named. Ray sets the variable for the jobs that it starts."""
    named = address or os.environ.get("RAY_ADDRESS") or None
    return None if named == "local" else named


def is_embedded() -> bool:
    """Whether this process, driver or worker, belongs to a private single-machine Ray."""
    return _EMBEDDED_MARK in os.environ


@contextmanager
def ray_session(address: str | None = None, *, cpus: int | None = None) -> Iterator[None]:
    """Be connected to Ray inside the block. A connection that was already open is left open.

    `cpus` sizes a private Ray; by default it has the whole machine.
    """
    if is_connected():
        yield
        return
    cluster = named_cluster(address)
    with _joined(cluster) if cluster else _embedded(cpus):
        yield


@contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    if address.startswith(("http://", "https://")):
        raise InputError(
            f"{address} is a job server. Use `equipoise submit --address {address} -- COMMAND`, "
            "or run on a node of the cluster with `--address auto`."
        )
    # Ray refuses a variable that both the job and its driver set.
    variables = {
        name: value
        for name, value in _WORKER_ENVIRONMENT.items()
        if not ray_internals.is_set_by_job(name)
    }
    try:
        ray.init(address=address, runtime_env={"env_vars": variables}, logging_level=logging.ERROR)
    except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
        raise InputError(f"Cannot join the Ray cluster at {address}: {error}") from error
    try:
        yield
    finally:
        ray.shutdown()


@contextmanager
def _embedded(cpus: int | None) -> Iterator[None]:
    import ray

    settings = {
        _EMBEDDED_MARK: "1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "AWS_EC2_METADATA_DISABLED": os.environ.get("AWS_EC2_METADATA_DISABLED", "true"),
    }
    arguments: dict[str, Any] = {
        "address": "local",
        "num_cpus": cpus,
        "include_dashboard": False,
        "logging_level": logging.ERROR,
        "runtime_env": {"env_vars": {**_WORKER_ENVIRONMENT, "HOME": str(Path.home())}},
    }
    with (
        tempfile.TemporaryDirectory(prefix="equipoise-") as home,
        # Other users of the machine can reach loopback too, hence the token.
        ray_internals.confined_to_loopback(secrets.token_hex(32)),
        variables_set(settings),
    ):
        Path(home, ray_internals.NO_PROBES_FILE).write_text("{}\n")
        try:
            with variables_set({"HOME": home, "PYTHONUSERBASE": site.getuserbase()}):
                ray.init(**arguments)
            yield
        finally:
            ray.shutdown()
