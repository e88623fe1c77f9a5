"""Evaluate models, and compare curations. This package needs the extra `train`."""

from typing import TYPE_CHECKING

from equipoise.core.exports import lazy_exports

if TYPE_CHECKING:
    from equipoise.eval.config import EvalConfig as EvalConfig
    from equipoise.eval.job import evaluate as evaluate
    from equipoise.eval.study.config import CompareConfig as CompareConfig
    from equipoise.eval.study.job import compare as compare
else:
    __all__, __getattr__ = lazy_exports(__file__)
