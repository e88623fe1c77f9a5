import logging
import re
import sys
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from equipoise.cli.output import Summary, printable
from equipoise.core.errors import InputError
from equipoise.core.jobs.config import JobConfig

if TYPE_CHECKING:
    from equipoise.core.jobs.server import JobServer, SubmittedJob

log = logging.getLogger("equipoise")

_COMMAND_NOT_FOUND = 127


def run(config: JobConfig) -> Summary:
    """Show the status or the log of a submitted job, or stop it."""
    from equipoise.core.jobs.server import JobServer

    if config.follow and config.action != "logs":
        raise InputError("--follow goes with `logs`.")
    server = JobServer(config.address)
    if config.follow:
        return follow(server, config.id)
    if config.action == "logs":
        text = server.logs(config.id)
        return Summary(_plain(text).removesuffix("\n"), {"id": config.id, "logs": text})
    return _describe(server.stop(config.id) if config.action == "stop" else server.job(config.id))


def follow(server: "JobServer", job_id: str) -> Summary:
    """Stream a job's log to standard error, and take on its exit status."""
    try:
        job = server.follow(job_id, lambda text: sys.stderr.write(printable(_plain(text))))
    except KeyboardInterrupt:
        log.info(
            "The job runs on. To end it: equipoise job stop %s --address %s", job_id, server.address
        )
        raise
    return replace(_describe(job), status=job.exit_status or 0)


def _describe(job: "SubmittedJob") -> Summary:
    text = f"{job.id}: {job.state}"
    if job.state == "failed":
        text += f" with exit status {job.exit_status}"
    if job.state in ("pending", "failed") and not job.command_failed:
        text += f". {job.message}."
    if job.exit_status == _COMMAND_NOT_FOUND:
        text += ". If the head node has no `python`, name its interpreter with --python."
    return Summary(text, asdict(job))


def _plain(log_text: str) -> str:
    """Remove the colours of Ray's lines, and the job server's note that it is setting up."""
    return re.sub(r"\x1b\[[\d;]*m|.*\sINFO job_manager\.py:.*\n", "", log_text).expandtabs()
