"""Ray's Jobs API, with failures turned into messages."""

import asyncio
import logging
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import aiohttp
import tenacity
from ray.exceptions import AuthenticationError
from ray.job_submission import JobErrorType

from equipoise.core.errors import InputError, JobError, quote
from equipoise.core.execution import ray_internals

_ADDRESS_VARIABLES = ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS")
_POLL_SECONDS = 0.5
_RECONNECTS = 6
_STOP_SECONDS = 30


@dataclass(frozen=True)
class SubmittedJob:
    """`exit_status` is None until the job has ended."""

    id: str
    state: str
    exit_status: int | None
    command: str
    message: str
    # Whether the command itself failed, and so said why in its log.
    command_failed: bool


class JobServer:
    """A connection to the job server at `address`, or to the one that the environment names."""

    def __init__(self, address: str | None) -> None:
        self.address = _checked_address(address)
        # The client tells of each upload. Two of its loggers set a level of their own.
        for chatty in ("", ".dashboard.modules.dashboard_sdk", ".dashboard.modules.job.sdk"):
            logging.getLogger(f"ray{chatty}").setLevel(logging.WARNING)
        try:
            with _explaining_tokens(self.address):
                self._client = ray_internals.job_client(self.address)
        except InputError:
            raise
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            raise InputError(
                f"No Ray job server answers at {self.address} ({_first_line(error)}). Give the "
                "dashboard's address, usually port 8265; a remote one may need a tunnel."
            ) from error

    def submit(self, entrypoint: str, package: str, inputs: str, variables: dict[str, str]) -> str:
        """Start a shell command in the unpacked archive `inputs`, and return the job's id."""
        runtime = {"py_modules": [package], "working_dir": inputs, "env_vars": variables}
        with self._explaining():
            return str(self._client.submit_job(entrypoint=entrypoint, runtime_env=runtime))

    def job(self, job_id: str) -> SubmittedJob:
        with self._explaining(job_id):
            found = self._client.get_job_info(job_id)
        state, status = found.status.value.lower(), None
        if found.status.is_terminal():
            code = found.driver_exit_code or int(state != "succeeded")
            status = code if code >= 0 else 128 - code  # A signal, as a shell reports it.
        message = _first_line(found.message or "")
        command_failed = found.error_type == JobErrorType.JOB_ENTRYPOINT_COMMAND_ERROR
        return SubmittedJob(job_id, state, status, found.entrypoint, message, command_failed)

    def logs(self, job_id: str) -> str:
        with self._explaining(job_id):
            return str(self._client.get_job_logs(job_id))

    def stop(self, job_id: str) -> SubmittedJob:
        """Ask the job to end, and give it a little while to do so."""
        with self._explaining(job_id):
            self._client.stop_job(job_id)
        deadline = time.monotonic() + _STOP_SECONDS
        while (job := self.job(job_id)).exit_status is None and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        return job

    def follow(self, job_id: str, show: Callable[[str], object]) -> SubmittedJob:
        """Pass the log to `show` as it grows, until the job ends. Outlasts a broken connection."""
        shown = 0

        async def stream() -> None:
            nonlocal shown
            position = 0  # Every connection starts at the top of the log.
            with suppress(aiohttp.ClientError, RuntimeError, TimeoutError):
                async for text in self._client.tail_job_logs(job_id):
                    position += len(text)
                    if position > shown:
                        show(text[shown - position :])
                        shown = position

        async def watch() -> SubmittedJob:
            streaming = asyncio.create_task(stream())
            # Asking for the state notices the end seconds before Ray closes the stream.
            while (job := self._job_once_reachable(job_id)).exit_status is None:
                await asyncio.sleep(_POLL_SECONDS)
                if streaming.done():
                    streaming.result()
                    streaming = asyncio.create_task(stream())
            return job

        job = asyncio.run(watch())
        show(self.logs(job_id)[shown:])
        return job

    def _job_once_reachable(self, job_id: str) -> SubmittedJob:
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(JobError),
            wait=tenacity.wait_exponential(),
            stop=tenacity.stop_after_attempt(_RECONNECTS + 1),
            reraise=True,
        )
        return retrying(self.job, job_id)

    @contextmanager
    def _explaining(self, job_id: str | None = None) -> Iterator[None]:
        unknown = InputError(f"{self.address} has no job {quote(job_id)}.")
        # The id becomes part of a URL.
        if job_id is not None and not re.fullmatch(r"\w[\w.:-]*", job_id):
            raise unknown
        try:
            with _explaining_tokens(self.address):
                yield
        except (OSError, RuntimeError) as error:
            if job_id and isinstance(error, ray_internals.StatusError) and error.status == 404:
                raise unknown from error
            after = f" Job {job_id} may still be running." if job_id else ""
            raise JobError(f"{self.address} failed: {_first_line(error)}.{after}") from error


def _checked_address(given: str | None) -> str:
    named = next(filter(None, map(os.environ.get, _ADDRESS_VARIABLES)), None)
    if named and given in (None, "auto"):
        return named
    if given is None:
        raise InputError("--address is required, such as http://127.0.0.1:8265.")
    if given != "auto" and not given.startswith(("http://", "https://")):
        raise InputError(
            f"--address must be `auto` or a URL such as http://127.0.0.1:8265, not {quote(given)}."
        )
    return given


@contextmanager
def _explaining_tokens(address: str) -> Iterator[None]:
    try:
        yield
    except AuthenticationError as error:
        fix = (
            "Put what `ray get-auth-token` prints on the head node into RAY_AUTH_TOKEN "
            "or ~/.ray/auth_token"
        )
        # Only Ray's text tells a wrong token, status 403, from a missing one.
        if "Authentication failed" in str(error):
            raise InputError(f"{address} refused the token. {fix}.") from error
        raise InputError(
            f"No token was accepted by {address}. {fix}, and set RAY_AUTH_MODE=token. "
            "For a cluster without tokens, set RAY_AUTH_MODE=disabled."
        ) from error


def _first_line(text: object) -> str:
    return str(text).strip().partition("\n")[0][:300].rstrip(".")
