"""The options that say where a command's tasks run."""

from dataclasses import dataclass
from typing import Literal

from equipoise.core.errors import InputError
from equipoise.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(Options):
    """The option that names a Ray cluster."""

    address: str | None = option(
        "The address of a Ray cluster to run on, such as `auto` on one of its nodes. Default: "
        "$RAY_ADDRESS if it is set, else the job runs on this machine.",
        None,
        metavar="ADDRESS",
        operational=True,
    )


@dataclass(frozen=True, kw_only=True)
class EngineOptions(ClusterOptions):
    """For commands whose tasks can also run without Ray."""

    engine: Literal["auto", "ray", "inline"] = option(
        "How to run the job's tasks. `inline` runs them one at a time, and `ray` runs them on "
        "Ray. `auto` uses threads in this process, and switches to Ray if a cluster is named or "
        "the job is large.",
        "auto",
        operational=True,
    )
    workers: int | None = option(
        "How many tasks to run at once. Default: one per CPU.",
        None,
        metavar="N",
        minimum=1,
        operational=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.engine == "inline" and self.address:
            raise InputError("--engine inline uses no cluster; leave out --address.")
