"""A connection to Ray: the caller's own, a named cluster, or a private one on loopback."""

import logging
import os
import secrets
import site
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

from equipoise.pipeline.errors import InputError
from equipoise.pipeline.options import Options, option

# A task is given one CPU; left alone, polars would start a thread per core in every worker.
_WORKER_ENVIRONMENT = {"POLARS_MAX_THREADS": "1"}
_EMBEDDED_MARK = "EQUIPOISE_EMBEDDED_RAY"


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(Options):
    """The option that every command with Ray tasks shares."""

    address: str | None = option(
        "A Ray cluster to run on, such as `auto`. Default: $RAY_ADDRESS, else a private Ray.",
        None,
        metavar="ADDRESS",
        operational=True,
    )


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
    injected = os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "")
    variables = {name: value for name, value in _WORKER_ENVIRONMENT.items() if name not in injected}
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
    from ray._private import ray_constants

    settings = {
        _EMBEDDED_MARK: "1",
        # Without this Ray looks up the LAN address and listens there, whatever it is given.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled",
        # Other users of the machine can reach loopback too.
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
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
    # Ray reads these two settings when it is imported, which the caller may have done already.
    constants = patch.multiple(
        ray_constants, ENABLE_RAY_CLUSTER=False, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False
    )
    try:
        with tempfile.TemporaryDirectory(prefix="equipoise-") as home, constants, _set(settings):
            # Only this file, in the home of Ray's own processes, stops its cloud metadata probes.
            Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
            _reload_authentication()
            try:
                with _set({"HOME": home, "PYTHONUSERBASE": site.getuserbase()}):
                    ray.init(**arguments)
                yield
            finally:
                ray.shutdown()
    finally:
        _reload_authentication()


def _reload_authentication() -> None:
    """Ray caches the mode and the token for the life of the process."""
    from ray._private.authentication_test_utils import reset_auth_token_state

    reset_auth_token_state()


@contextmanager
def _set(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
