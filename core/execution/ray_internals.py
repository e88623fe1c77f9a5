"""All that we use of Ray which Ray does not promise to keep.

Only the private Ray depends on it, and starts only on the versions in `CHECKED_VERSIONS`. Should
any of the rest go, a message gets worse. Before adding a version, run this
module's test, which names whatever has moved, and those of test_session.py.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from equipoise.core.environment import variables_set

# The first and the last minor version on which these settings were seen to confine a private Ray.
CHECKED_VERSIONS = (2, 54), (2, 61)
LOOPBACK_VARIABLES = {
    # Without this Ray looks up the LAN address and listens there, whatever it is given.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
}
# Ray reads the first two variables into these when it is imported, which may have been already.
LOOPBACK_CONSTANTS = ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV")
# Only this file, in the home of Ray's own processes, stops its cloud metadata probes.
NO_PROBES_FILE = "ray_bootstrap_config.yaml"
# One machine is never pre-empted in part, and the watcher is one more process to start.
ONE_MACHINE_TRAIN_VARIABLES = {
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.5",
}
# Ray Train starts over if its workers take a minute to come up, as on a slow disk they always may.
PATIENT_TRAIN_VARIABLES = {"RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": "600"}
JOB_CONFIG_VARIABLE = "RAY_JOB_CONFIG_JSON_ENV_VAR"
_CONNECT_AND_READ_SECONDS = (10, 300)


class StatusError(RuntimeError):
    """The job server answered with an HTTP error."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(f"status {status}: {text}")
        self.status = status


def can_confine(version: str) -> bool:
    """Say whether `confined_to_loopback` is known to hold for this release of Ray."""
    release = re.fullmatch(r"(\d+)\.(\d+)\.\d+", version)
    first, last = CHECKED_VERSIONS
    return release is not None and first <= (int(release[1]), int(release[2])) <= last


@contextmanager
def confined_to_loopback(token: str) -> Iterator[None]:
    """A Ray that starts in the block listens on loopback only, and asks for `token`."""
    from ray._private import ray_constants

    before = {name: getattr(ray_constants, name) for name in LOOPBACK_CONSTANTS}
    vars(ray_constants).update(dict.fromkeys(before, False))
    authentication = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}
    try:
        with variables_set(LOOPBACK_VARIABLES | authentication):
            forget_token()
            yield
    finally:
        vars(ray_constants).update(before)
        forget_token()


def forget_token() -> None:
    """Make Ray read its token and mode from the environment again. It caches both for good."""
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    # In the other order, a thread of Ray's could look for the old mode's token and abort.
    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


def is_set_by_job(variable: str) -> bool:
    """Whether the submitted job that this process drives sets the variable for its workers."""
    return variable in os.environ.get(JOB_CONFIG_VARIABLE, "")


def job_client(address: str) -> Any:
    """Ray's client, but its requests time out, and its HTTP errors are `StatusError`s."""
    from ray.job_submission import JobSubmissionClient

    class Client(JobSubmissionClient):
        def _do_request(self, *arguments: Any, **options: Any) -> Any:
            return super()._do_request(*arguments, timeout=_CONNECT_AND_READ_SECONDS, **options)

        def _raise_error(self, r: Any) -> None:
            raise StatusError(r.status_code, r.text)

    # Ray lets this variable win over the address that it is given.
    with variables_set({"RAY_API_SERVER_ADDRESS": address}):
        return Client(address)


def worker_errors(failure: Exception) -> list[BaseException]:
    """What Ray Train's workers raised, out of its wrappers."""
    wrapped = getattr(failure, "worker_failures", {}).values()
    return [getattr(each, "_base_exc", each) for each in wrapped]
