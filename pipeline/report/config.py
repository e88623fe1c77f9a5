"""The options of the commands that question a finished run."""

from dataclasses import dataclass

from equipoise.core.execution.options import EngineOptions
from equipoise.core.options import PathUse, option
from equipoise.pipeline.config import Method, rounds_option


@dataclass(frozen=True, kw_only=True)
class InspectConfig(EngineOptions):
    """What to explain about a run. Each field is the flag of the same name."""

    run: str = option("A folder that `curate` wrote.", positional=True, path=PathUse.DATA)
    keyword: str | None = option(
        "Show how often this keyword was matched, and what balancing did to it.", None, metavar="K"
    )
    sample: str | None = option(
        "Explain why this sample was kept or dropped. Give its key in the pool or in the output "
        "shards.",
        None,
        metavar="KEY",
    )
    spectrum: bool = option(
        "Compute the largest singular values of the run's caption-keyword matrix, which say how "
        "fast balancing converges.",
        False,
    )


@dataclass(frozen=True, kw_only=True)
class SweepConfig(EngineOptions):
    """Which settings to try on a run's matches. Each field is the flag of the same name."""

    run: str = option(
        "A folder that `curate` wrote. Its stored keyword matches are used, so the pool is not "
        "read again.",
        positional=True,
        path=PathUse.DATA,
    )
    threshold: tuple[int, ...] = option(
        "The thresholds to try. Default: 1, 3, 10, 30 and so on, up to the count of the "
        "commonest keyword.",
        (),
        metavar="T,T,...",
        minimum=1,
        maximum=10**15,
    )
    method: tuple[Method, ...] = option(
        "The methods to try, separated by commas. `curate --help` describes them.",
        ("balance", "single", "pooled", "metaclip"),
    )
    rounds: int | None = rounds_option()
    out: str | None = option(
        "The folder to write sweep.parquet and sweep.png to, replacing earlier ones. Default: "
        "RUN/sweep.",
        None,
        metavar="DIR",
        path=PathUse.OUTPUT,
    )
