"""Curation: match captions against keywords, balance the joint, resample and write shards."""

from typing import TYPE_CHECKING

from equipoise.pipeline.errors import InputError, JobError
from equipoise.pipeline.lazy import lazy_exports

if TYPE_CHECKING:
    from equipoise.pipeline.config import CurateConfig
    from equipoise.pipeline.curation import curate
    from equipoise.pipeline.matching.index import KeywordIndex
    from equipoise.pipeline.run import Run, open_run

__all__ = ["CurateConfig", "InputError", "JobError", "KeywordIndex", "Run", "curate", "open_run"]

__getattr__ = lazy_exports(
    __name__,
    {
        "CurateConfig": "config",
        "KeywordIndex": "matching.index",
        "Run": "run",
        "curate": "curation",
        "open_run": "run",
    },
)
