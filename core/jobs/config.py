"""The options of `submit` and `job`."""

from dataclasses import dataclass
from typing import Literal

from equipoise.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class JobServerOptions(Options):
    address: str | None = option(
        "Ray's job server, such as http://127.0.0.1:8265, or `auto` on a node of the cluster. "
        "Default: $RAY_API_SERVER_ADDRESS, else $RAY_ADDRESS.",
        None,
        metavar="URL",
    )


@dataclass(frozen=True, kw_only=True)
class SubmitConfig(JobServerOptions):
    command: tuple[str, ...] = option(
        "After `--`: a command of Equipoise, with its arguments.",
        metavar="COMMAND",
        positional=True,
    )
    wait: bool = option("Stream the job's log, and exit with its status.", True)
    env: tuple[str, ...] = option(
        "Set a variable for the job; a bare NAME copies it from here. No other is passed on.",
        (),
        metavar="NAME[=VALUE]",
    )
    python: str = option(
        "The interpreter that runs Ray on the head node.", "python", metavar="PROGRAM"
    )


@dataclass(frozen=True, kw_only=True)
class JobConfig(JobServerOptions):
    action: Literal["status", "logs", "stop"] = option("What to do.", positional=True)
    id: str = option("The id that `submit` printed.", metavar="ID", positional=True)
    follow: bool = option("With `logs`: stream to the job's end, and exit with its status.", False)
