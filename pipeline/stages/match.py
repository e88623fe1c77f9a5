"""Matches each partition's captions, and stores its block of the joint."""

import numpy as np
import polars as pl
import pyarrow.compute as pc

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.output.stage import Stage
from equipoise.pipeline.balancing.block import Block
from equipoise.pipeline.config import CurateConfig
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.matching.index import KeywordIndex, match_rows
from equipoise.pipeline.reasons import Reason, count_reasons, describe_counts
from equipoise.pipeline.stages.advice import case_advice, cleaning_advice, sample_captions
from equipoise.pipeline.stages.filters import Filters
from equipoise.pipeline.stages.joint import Blocks
from equipoise.pipeline.stages.scan import Scan


def match_pool(
    engine: Engine,
    stage: Stage,
    scan: Scan,
    filters: Filters,
    keywords: pl.Series,
    config: CurateConfig,
    notes: Notes,
) -> Blocks:
    rule, ignore_case = config.match, config.ignore_case
    blocks = Blocks(stage, scan.bounds, len(keywords))
    index = KeywordIndex(keywords, rule, ignore_case) if len(keywords) else None
    results = stage.commit_each(
        engine,
        "match",
        _match,
        scan.partitions,
        *(scan, filters, index, blocks, config.method != "none"),
        writes=lambda number: [blocks.url(number)],
    )
    counts = np.sum(results, axis=0)
    sample = sample_captions(engine, scan)
    hints = case_advice(sample, keywords, index) if index else []
    hints += [] if config.clean else cleaning_advice(sample)
    notes.warnings += hints
    if not counts[Reason.NONE]:
        advice = "" if ignore_case else " Matching heeds case unless you pass --ignore-case."
        advice = "".join(f" {hint}" for hint in hints) or advice
        raise InputError(
            f"No caption matches any of the {len(keywords):,} keywords under --match "
            f"{config.match} ({describe_counts(counts)}). Check --keywords and --caption.{advice}"
        )
    return blocks


def _match(
    number: int,
    _: int,
    scan: Scan,
    filters: Filters,
    index: KeywordIndex | None,
    blocks: Blocks,
    needs_match: bool,
) -> list[int]:
    pairs = scan.read(number, ["caption", "reason"])
    reasons, captions = filters.reasons(number, pairs["reason"].to_numpy()), pairs["caption"]
    block = Block(np.zeros(len(pairs) + 1, np.int64), np.zeros(0, np.int32), 0)
    if index is not None:
        captions = pc.if_else(reasons == Reason.NONE, captions, "") if reasons.any() else captions
        block = Block(*match_rows(index, captions), len(index))
    if needs_match:
        reasons[(block.lengths == 0) & (reasons == Reason.NONE)] = Reason.NO_MATCH
    blocks.write(number, block, reasons)
    return count_reasons(reasons)
