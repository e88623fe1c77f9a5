"""What the job knows of any scorer, ours or the user's: its identity, and then its results."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import polars as pl

from equipoise.core.errors import InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.listing import ListedPool, list_pool, without_captions
from equipoise.pipeline.scoring.vector_source import VectorSource


@dataclass
class Scoring:
    """What all scorers of one job share."""

    config: ScoreConfig
    engine: Engine
    parts: list[Part]
    vectors: VectorSource
    # Every other work folder of the job is named after this one.
    root: WorkFolder

    @cached_property
    def pool(self) -> ListedPool:
        """The pool's pairs, which are listed on first use."""
        pool = list_pool(self.engine, self.parts, self.root)
        if not pool.sizes.any():
            raise InputError("The pool holds no samples.")
        if "caption" in pool.columns:
            return pool
        if self.config.needs_captions:
            field = self.config.caption
            wanted = f"the field {quote(field)}" if field else "a caption"
            raise InputError(f"No sample has {wanted}. Name one with --caption.")
        self.parts[:] = without_captions(self.parts)
        return list_pool(self.engine, self.parts, self.root)

    @property
    def has_captions(self) -> bool:
        """Whether any pair has a caption."""
        return "caption" in self.pool.columns


class Request(ABC):
    """A scorer that the options name."""

    # As messages and the manifest call it.
    name: str
    # Its columns, if they are known before it runs.
    columns: tuple[str, ...] = ()

    @abstractmethod
    def settings(self, scoring: Scoring) -> Record:
        """Return all that decides its columns, apart from the pool and the pool's vectors."""


class StoredColumns(Protocol):
    """Where a finished scorer's results are, in the job's work."""

    def read(self, part: int) -> pl.DataFrame:
        """Return its columns and `dropped`, with a row for each usable pair of a part."""


@dataclass(frozen=True)
class Result:
    """A finished scorer: its entry in the manifest, and its columns."""

    record: Record
    columns: StoredColumns
