"""The options that say where a command's tasks run."""

from dataclasses import dataclass
from typing import Literal

from equipoise.core.errors import InputError
from equipoise.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(Options):
    """The option that names a Ray cluster."""

    address: str | None = option(
        "A Ray cluster to run on, such as `auto`. Default: $RAY_ADDRESS, else this machine.",
        None,
        metavar="ADDRESS",
        operational=True,
    )


@dataclass(frozen=True, kw_only=True)
class EngineOptions(ClusterOptions):
    """For commands whose tasks can also run without Ray."""

    engine: Literal["auto", "ray", "inline"] = option(
        "`inline` uses one core. `auto` uses all in this process, and Ray for a named cluster or a "
        "long job.",
        "auto",
        operational=True,
    )
    workers: int | None = option(
        "Tasks to run at once. Default: one per CPU.",
        None,
        metavar="N",
        minimum=1,
        operational=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.engine == "inline" and self.address:
            raise InputError("--engine inline uses no cluster; leave out --address.")
