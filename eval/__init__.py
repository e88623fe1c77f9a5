"""Benchmarks of trained models, comparison studies and the simulation."""

from typing import TYPE_CHECKING

from equipoise.pipeline.lazy import lazy_exports

if TYPE_CHECKING:
    from equipoise.eval.config import EvalConfig
    from equipoise.eval.job import evaluate
    from equipoise.eval.study.config import CompareConfig
    from equipoise.eval.study.job import compare

__all__ = ["CompareConfig", "EvalConfig", "compare", "evaluate"]

__getattr__ = lazy_exports(
    __name__,
    {
        "CompareConfig": "study.config",
        "EvalConfig": "config",
        "compare": "study.job",
        "evaluate": "job",
    },
)
