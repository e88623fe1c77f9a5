"""The options of the commands that question a finished run."""

from dataclasses import dataclass

from equipoise.core.execution.options import EngineOptions
from equipoise.core.options import PathUse, option
from equipoise.pipeline.config import Method, rounds_option


@dataclass(frozen=True, kw_only=True)
class InspectConfig(EngineOptions):
    """What to explain about a run. Each field is the flag of the same name."""

    run: str = option("A run folder.", positional=True, path=PathUse.DATA)
    keyword: str | None = option("Explain what became of this keyword.", None, metavar="K")
    sample: str | None = option(
        "Explain why this sample was kept or dropped: its key in the pool or in the shards.",
        None,
        metavar="KEY",
    )
    spectrum: bool = option("Compute the leading singular values of the stored joint.", False)


@dataclass(frozen=True, kw_only=True)
class SweepConfig(EngineOptions):
    """Which settings to try on a run's matches. Each field is the flag of the same name."""

    run: str = option(
        "A run folder, whose stored matches are used.", positional=True, path=PathUse.DATA
    )
    threshold: tuple[int, ...] = option(
        "Thresholds to try. Default: 1, 3, 10, 30, … up to the largest count.",
        (),
        metavar="T,T,...",
        minimum=1,
        maximum=10**15,
    )
    method: tuple[Method, ...] = option(
        "Methods to try.", ("balance", "single", "pooled", "metaclip")
    )
    rounds: int | None = rounds_option()
    out: str | None = option(
        "The folder for sweep.parquet and sweep.png, which are replaced. Default: RUN/sweep.",
        None,
        metavar="DIR",
        path=PathUse.OUTPUT,
    )
