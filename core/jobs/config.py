"""The options of `submit` and `job`."""

from dataclasses import dataclass
from typing import Literal

from equipoise.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class JobServerOptions(Options):
    address: str | None = option(
        "The address of Ray's job server, such as http://127.0.0.1:8265, or `auto` on a node of "
        "the cluster. Default: $RAY_API_SERVER_ADDRESS, else $RAY_ADDRESS.",
        None,
        metavar="URL",
    )


@dataclass(frozen=True, kw_only=True)
class SubmitConfig(JobServerOptions):
    command: tuple[str, ...] = option(
        "The Equipoise command to run, with its arguments. Put `--` before it, as in `submit -- "
        "curate POOL --out RUN`.",
        metavar="COMMAND",
        positional=True,
    )
    wait: bool = option(
        "Wait for the job, print its log as it runs, and exit with its status. With --no-wait, "
        "print the job's id and return at once.",
        True,
    )
    env: tuple[str, ...] = option(
        "Set an environment variable for the job. A NAME without a value copies the variable "
        "from your shell. No other variables are passed on. May be repeated.",
        (),
        metavar="NAME[=VALUE]",
    )
    python: str = option(
        "The Python interpreter that runs Ray on the cluster's head node.",
        "python",
        metavar="PROGRAM",
    )


@dataclass(frozen=True, kw_only=True)
class JobConfig(JobServerOptions):
    action: Literal["status", "logs", "stop"] = option(
        "`status` shows the job's state, `logs` prints its log, and `stop` stops it.",
        positional=True,
    )
    id: str = option("The job's id, which `submit` printed.", metavar="ID", positional=True)
    follow: bool = option(
        "With `logs`, keep printing the log until the job ends, and then exit with its status.",
        False,
    )
