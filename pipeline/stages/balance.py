"""Solves for the weights on the stored joint, and stores each partition's."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.balancing import methods
from equipoise.pipeline.balancing.methods import Census, Solution
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.balancing.target import Aim, Groups
from equipoise.pipeline.balancing.weights import Weights
from equipoise.pipeline.config import DEFAULT_TAIL_SHARE, CurateConfig, default_rounds
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.joint import Blocks, ResumableJoint
from equipoise.pipeline.stages.match import Matches


@dataclass(frozen=True)
class Balanced:
    stage: WorkFolder
    census: Census
    # None under `--method none`.
    solution: Solution | None
    # Each partition's total weight, and the number of pairs in the pool that have any.
    masses: Vector
    eligible: int

    @property
    def natural_size(self) -> float:
        return self.solution.natural_size if self.solution else self.eligible

    @property
    def effective_size(self) -> float:
        return self.solution.steps[-1].effective_size if self.solution else self.eligible


def size_sets_threshold(config: CurateConfig) -> bool:
    has_cap = config.threshold is not None or config.tail_share is not None
    return config.method == "metaclip" and config.size is not None and not has_cap


def balance_joint(
    engine: Engine, stage: WorkFolder, matches: Matches, config: CurateConfig, target: Vector | None
) -> Balanced:
    blocks = matches.blocks
    joint = ResumableJoint(engine, blocks, stage)
    census = methods.take_census(joint)
    if config.method == "none":
        solution, (pairs,) = None, engine.sum("count", _passing, range(blocks.count), blocks)
    else:
        solution = _solve(joint, census, config, target, matches.groups)
    results = stage.commit_each(
        engine,
        "weigh",
        _weigh,
        range(blocks.count),
        *(stage, blocks, solution.weights if solution else 1 / pairs),
        writes=lambda number: [stage.part(number, "arrow")],
    )
    masses, eligible = np.array(results).T
    return Balanced(stage, census, solution, masses, int(eligible.sum()))


def _solve(
    joint: ResumableJoint,
    census: Census,
    config: CurateConfig,
    target: Vector | None,
    groups: Groups | None,
) -> Solution:
    if config.size and size_sets_threshold(config):
        if config.size > census.pairs:
            raise InputError(
                f"--method metaclip keeps a pair at most once, and only {census.pairs:,} match. "
                f"Lower --size from {config.size:,}, or give --threshold to allow repeats."
            )
        aim = Aim(threshold=methods.threshold_keeping(joint, census, config.size, groups))
    elif config.threshold or target is not None:
        aim = Aim(threshold=config.threshold, weights=target)
    else:
        aim = Aim(tail_share=DEFAULT_TAIL_SHARE if config.tail_share is None else config.tail_share)
    rounds = config.rounds or default_rounds(config.method)
    return methods.solve(config.method, joint, census, replace(aim, groups=groups), rounds)


def _passing(number: int, blocks: Blocks) -> tuple[int]:
    return (int(np.count_nonzero(blocks.reasons(number) == Reason.NONE)),)


def _weigh(
    number: int, _: int, stage: WorkFolder, blocks: Blocks, weights: Weights | float
) -> list[float]:
    if isinstance(weights, float):
        w = weights * (blocks.reasons(number) == Reason.NONE)
    else:
        w = weights.of(blocks.read(number))
    arrow.write_table(stage.part(number, "arrow"), pa.table({"weight": w}))
    return [float(w.sum()), int(np.count_nonzero(w))]


def read_weights(stage: WorkFolder, number: int) -> Vector:
    return np.asarray(arrow.read_table(stage.part(number, "arrow"))["weight"].to_numpy())


def read_strata(stage: WorkFolder, number: int) -> Array:
    """Without `--balance-on`, all pairs are in one."""
    table = arrow.read_table(stage.part(number, "arrow"))
    has_strata = "stratum" in table.column_names
    return table["stratum"].to_numpy() if has_strata else np.zeros(len(table), np.int32)
