"""Solves for the weights on the stored joint, and stores each partition's."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.stage import Stage
from equipoise.pipeline.balancing import methods
from equipoise.pipeline.balancing.methods import Census, Solution
from equipoise.pipeline.balancing.step import Vector
from equipoise.pipeline.balancing.target import Aim
from equipoise.pipeline.balancing.weights import Weights
from equipoise.pipeline.config import DEFAULT_TAIL_SHARE, CurateConfig, default_rounds
from equipoise.pipeline.stages.joint import Blocks, ResumableJoint


@dataclass(frozen=True)
class Balanced:
    stage: Stage
    census: Census
    solution: Solution
    # Each partition's total weight, and the number of pairs in the pool that have any.
    masses: Vector
    eligible: int


def size_sets_threshold(config: CurateConfig) -> bool:
    has_cap = config.threshold is not None or config.tail_share is not None
    return config.method == "metaclip" and config.size is not None and not has_cap


def balance_joint(
    engine: Engine, stage: Stage, blocks: Blocks, config: CurateConfig, target: Vector | None
) -> Balanced:
    joint = ResumableJoint(engine, blocks, stage)
    census = methods.take_census(joint)
    if config.size and size_sets_threshold(config):
        if config.size > census.pairs:
            raise InputError(
                f"--method metaclip keeps a pair at most once, and only {census.pairs:,} match. "
                f"Lower --size from {config.size:,}, or give --threshold to allow repeats."
            )
        aim = Aim(threshold=methods.threshold_keeping(joint, census, config.size))
    elif config.threshold or target is not None:
        aim = Aim(threshold=config.threshold, weights=target)
    else:
        aim = Aim(tail_share=DEFAULT_TAIL_SHARE if config.tail_share is None else config.tail_share)
    rounds = config.rounds or default_rounds(config.method)
    solution = methods.solve(config.method, joint, census, aim, rounds)
    results = stage.commit_each(
        engine,
        "weigh",
        _weigh,
        range(blocks.count),
        *(stage, blocks, solution.weights),
        writes=lambda number: [stage.part(number, "arrow")],
    )
    masses, eligible = np.array(results).T
    return Balanced(stage, census, solution, masses, int(eligible.sum()))


def _weigh(number: int, _: int, stage: Stage, blocks: Blocks, weights: Weights) -> list[float]:
    w = weights.of(blocks.read(number)[0])
    arrow.write_table(stage.part(number, "arrow"), pa.table({"weight": w}))
    return [float(w.sum()), int(np.count_nonzero(w))]


def read_weights(stage: Stage, number: int) -> Vector:
    return np.asarray(arrow.read_table(stage.part(number, "arrow"))["weight"].to_numpy())
