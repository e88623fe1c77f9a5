"""Score and curate image-caption pairs, and read the results."""

from typing import TYPE_CHECKING

from equipoise.core.exports import lazy_exports

if TYPE_CHECKING:
    from equipoise.core.errors import InputError as InputError
    from equipoise.core.errors import JobError as JobError
    from equipoise.pipeline.config import CurateConfig as CurateConfig
    from equipoise.pipeline.curation import curate as curate
    from equipoise.pipeline.keywords import build_keywords as build_keywords
    from equipoise.pipeline.matching.index import KeywordIndex as KeywordIndex
    from equipoise.pipeline.run import Run as Run
    from equipoise.pipeline.run import open_run as open_run
    from equipoise.pipeline.scoring.batch import PairBatch as PairBatch
    from equipoise.pipeline.scoring.config import ScoreConfig as ScoreConfig
    from equipoise.pipeline.scoring.job import score as score
    from equipoise.pipeline.vocabulary.config import KeywordsConfig as KeywordsConfig
else:
    __all__, __getattr__ = lazy_exports(__file__)
