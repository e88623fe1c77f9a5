"""Draws each pair's copies, and stores them by partition."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array
from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.stage import Stage, random_stream
from equipoise.pipeline.balancing import sampling
from equipoise.pipeline.balancing.sampling import Quota
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.reasons import Reason, by_label, count_reasons
from equipoise.pipeline.stages.balance import Balanced, read_weights, size_sets_threshold
from equipoise.pipeline.stages.joint import Blocks


@dataclass(frozen=True)
class Drawn:
    stage: Stage
    # By partition, and by keyword.
    copies: Array
    curated_counts: Array
    dropped: dict[str, int]
    # How many pairs have each number of copies above zero.
    repeats: dict[int, int]
    # A pair expected `min(cap, scale · weight)` copies.
    scale: float
    cap: float


def read_draw(stage: Stage, number: int) -> tuple[Array, Array]:
    """Each pair's copies, and its final reason."""
    table = arrow.read_table(stage.part(number, "arrow"))
    return table["copies"].to_numpy(), table["reason"].to_numpy()


def draw_copies(
    engine: Engine, stage: Stage, blocks: Blocks, balanced: Balanced, config: CurateConfig
) -> Drawn:
    quotas = _quotas(engine, balanced, config)
    results = stage.commit_each(
        engine,
        "sample",
        _draw,
        quotas,
        *(stage, blocks, balanced.stage, config.sampler, config.seed),
        writes=lambda number: [stage.part(number, "arrow")],
    )
    repeats: Counter[int] = Counter()
    for result in results:
        repeats.update(dict(result["repeats"]))
    (curated,) = engine.sum("count", _curated_counts, blocks.runs(), stage, blocks)
    return Drawn(
        stage,
        np.array([quota.copies for quota in quotas]),
        curated.astype(np.int64),
        by_label(np.sum([result["reasons"] for result in results], axis=0)),
        dict(sorted(repeats.items())),
        quotas[0].scale,
        quotas[0].cap,
    )


def _quotas(engine: Engine, balanced: Balanced, config: CurateConfig) -> list[Quota]:
    rng = random_stream(config.seed, "quotas")
    size = config.size or max(1, round(balanced.solution.natural_size))
    if config.sampler == "multinomial":
        return sampling.multinomial_quotas(size, balanced.masses, rng)
    keeps_once = config.method == "metaclip" and (not config.size or size_sets_threshold(config))
    cap = 1 if keeps_once else config.max_repeats or math.inf
    if size > cap * balanced.eligible:
        raise InputError(
            f"--max-repeats {cap} allows at most {cap * balanced.eligible:,} samples from "
            f"{balanced.eligible:,} eligible pairs, not {size:,}. "
            "Lower --size or raise --max-repeats."
        )
    cap = math.inf if cap >= size else cap

    def split_blocks(scale: float) -> list[tuple[int, float]]:
        partitions = range(len(balanced.masses))
        return engine.map("cap", _split_at_cap, partitions, balanced.stage, scale, cap)

    return sampling.systematic_quotas(size, cap, balanced.masses, split_blocks, rng)


def _split_at_cap(number: int, weights: Stage, scale: float, cap: float) -> tuple[int, float]:
    return sampling.split_at_cap(read_weights(weights, number), scale, cap)


def _draw(
    number: int, quota: Quota, stage: Stage, blocks: Blocks, weights: Stage, sampler: str, seed: int
) -> dict[str, Any]:
    w, reasons = read_weights(weights, number), blocks.read(number)[1].copy()
    draw = sampling.draw_systematic if sampler == "systematic" else sampling.draw_multinomial
    copies = draw(w, quota, random_stream(seed, "draw", number))
    reasons[(reasons == Reason.NONE) & (w == 0)] = Reason.ZERO_WEIGHT
    reasons[(reasons == Reason.NONE) & (copies == 0)] = Reason.NOT_SAMPLED
    arrow.write_table(stage.part(number, "arrow"), pa.table({"copies": copies, "reason": reasons}))
    repeats = np.column_stack(np.unique(copies[copies > 0], return_counts=True))
    return {"reasons": count_reasons(reasons), "repeats": repeats.tolist()}


def _curated_counts(numbers: range, stage: Stage, blocks: Blocks) -> tuple[Array]:
    copies = np.concatenate([read_draw(stage, number)[0] for number in numbers])
    return (blocks.read_run(numbers).transposed_times(copies),)
