"""A connection to Ray: the caller's own, a named cluster, or a private one on loopback."""

import logging
import os
import secrets
import site
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from equipoise.core.environment import variables_set
from equipoise.core.errors import InputError
from equipoise.core.execution import ray_internals
from equipoise.core.execution.ray_log import quiet_ray
from equipoise.core.execution.threads import usable_cpus

# A task is given one CPU; left alone, polars would start a thread per core in every worker.
_WORKER_ENVIRONMENT = {"POLARS_MAX_THREADS": "1"}
# A private Ray has no dashboard. Ray Train would still call port 8265, whoever listens there, and
# send the token. With a scheme that it does not know, it gives up without a request.
_NO_DASHBOARD = {"RAY_API_SERVER_ADDRESS": "no-dashboard://none"}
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


def why_no_private_ray() -> str | None:
    """Say why a private Ray may not start with the installed version of Ray, if it may not."""
    import ray

    if ray_internals.can_confine(ray.__version__):
        return None
    first, last = (".".join(map(str, each)) for each in ray_internals.CHECKED_VERSIONS)
    return (
        f"Equipoise cannot be sure that Ray {ray.__version__} would stay on this machine, so it "
        f"starts none. Install a Ray from {first} to {last}, or start one and give --address."
    )


@contextmanager
def ray_session(address: str | None = None, *, cpus: int | None = None) -> Iterator[None]:
    """Be connected to Ray inside the block. A connection that was already open is left open.

    `cpus` sizes a private Ray; by default it has the cores that this process may use.
    """
    with quiet_ray():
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
        _connect(address=address, runtime_env={"env_vars": variables})
    # A `RuntimeError` says that the cluster has another version of Ray or Python.
    except (ConnectionError, ValueError, RuntimeError, ray.exceptions.AuthenticationError) as error:
        ray.shutdown()
        raise InputError(f"Cannot join the Ray cluster at {address}: {error}") from error
    try:
        yield
    finally:
        ray.shutdown()


@contextmanager
def _embedded(cpus: int | None) -> Iterator[None]:
    import ray

    if reason := why_no_private_ray():
        raise InputError(reason)
    settings = {
        _EMBEDDED_MARK: "1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "AWS_EC2_METADATA_DISABLED": os.environ.get("AWS_EC2_METADATA_DISABLED", "true"),
    }
    arguments: dict[str, Any] = {
        "address": "local",
        # Ray would count all of the machine's cores, whichever this process is bound to.
        "num_cpus": cpus or usable_cpus(),
        "include_dashboard": False,
    }
    with (
        tempfile.TemporaryDirectory(prefix="equipoise-") as home,
        # Other users of the machine can reach loopback too, hence the token.
        ray_internals.confined_to_loopback(secrets.token_hex(32)),
        variables_set(settings),
    ):
        Path(home, ray_internals.NO_PROBES_FILE).write_text("{}\n")
        # Tasks see the user's home, for credentials and caches. A container's user may have none.
        own_home = os.path.expanduser("~")
        variables = {**_WORKER_ENVIRONMENT, "HOME": own_home if os.path.isabs(own_home) else home}
        arguments["runtime_env"] = {"env_vars": variables | _NO_DASHBOARD}
        try:
            with variables_set({"HOME": home, "PYTHONUSERBASE": site.getuserbase()}):
                _connect(**arguments)
            yield
        finally:
            ray.shutdown()


def _connect(**arguments: Any) -> None:
    import ray

    with warnings.catch_warnings():
        # Some versions announce changes to defaults that we do not rely on.
        warnings.simplefilter("ignore", FutureWarning)
        ray.init(**arguments, logging_level=logging.ERROR)
