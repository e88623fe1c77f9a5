"""All that we use of Ray which Ray does not promise to keep.

Before raising the pin on Ray, run this module's test: it names whatever has moved.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from equipoise.core.environment import variables_set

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
JOB_CONFIG_VARIABLE = "RAY_JOB_CONFIG_JSON_ENV_VAR"
# It would ask aloud for the dashboard that a private Ray lacks.
DASHBOARD_WATCHDOG = "PlacementGroupCleanerCallback"
# It serves Ray Data, which training does not use.
DATASETS_HELPER = "DatasetsCallback"
_CONNECT_AND_READ_SECONDS = (10, 300)


class StatusError(RuntimeError):
    """The job server answered with an HTTP error."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(f"status {status}: {text}")
        self.status = status


@contextmanager
def confined_to_loopback(token: str) -> Iterator[None]:
    """A Ray that starts in the block listens on loopback only, and asks for `token`."""
    from ray._private import ray_constants
    from ray._private.authentication_test_utils import reset_auth_token_state

    before = {name: getattr(ray_constants, name) for name in LOOPBACK_CONSTANTS}
    vars(ray_constants).update(dict.fromkeys(before, False))
    authentication = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}
    try:
        with variables_set(LOOPBACK_VARIABLES | authentication):
            # Ray caches the mode and the token for the life of the process.
            reset_auth_token_state()
            yield
    finally:
        vars(ray_constants).update(before)
        reset_auth_token_state()


def is_set_by_job(variable: str) -> bool:
    """Whether the submitted job that this process drives sets the variable for its workers."""
    return variable in os.environ.get(JOB_CONFIG_VARIABLE, "")


def sends_token() -> bool:
    from ray._private.authentication import http_token_authentication
    from ray.exceptions import AuthenticationError

    try:
        return bool(http_token_authentication.get_auth_headers_if_auth_enabled({}))
    except AuthenticationError:
        return False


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


def lean(trainer: Any, *, has_dashboard: bool) -> Any:
    """The trainer class, without the helpers that would each start a process in vain."""
    needless = {DATASETS_HELPER} if has_dashboard else {DATASETS_HELPER, DASHBOARD_WATCHDOG}

    class Trainer(trainer):  # type: ignore[misc]
        def _create_default_callbacks(self) -> list[Any]:
            callbacks = super()._create_default_callbacks()
            return [each for each in callbacks if type(each).__name__ not in needless]

    return Trainer


def worker_errors(failure: Exception) -> list[BaseException]:
    """What Ray Train's workers raised, out of its wrappers."""
    wrapped = getattr(failure, "worker_failures", {}).values()
    return [getattr(each, "_base_exc", each) for each in wrapped]
