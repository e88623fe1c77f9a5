"""`--label`: names what each image shows, by the prompt whose vector is nearest to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
from scipy.special import softmax

from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.vectors import Vectors
from equipoise.pipeline.scoring.builtin.examples import encode_prompts, encoder_settings
from equipoise.pipeline.scoring.builtin.pairs import share_a_space
from equipoise.pipeline.scoring.builtin.prompts import read_label_prompts
from equipoise.pipeline.scoring.builtin.sample import Sample
from equipoise.pipeline.scoring.builtin.scorer import BuiltinScorer, FittedScorer
from equipoise.pipeline.scoring.names import check_column_name
from equipoise.pipeline.scoring.options import TOWERS, Tower
from equipoise.pipeline.scoring.request import Scoring
from equipoise.pipeline.scoring.running import LazyBatch

# What CLIP's cosines are multiplied by before the softmax. SigLIP's factor is about the same.
_SCALE = 100.0


class Label(BuiltinScorer):
    """The columns NAME and NAME_confidence."""

    def __init__(self, column: str, prompts: str, encoding: str | None) -> None:
        self.name, self.columns = f"label {column}", (column, f"{column}_confidence")
        check_column_name(column, "--label")
        self._prompts = read_label_prompts(column, prompts, encoding)

    @property
    def schema(self) -> dict[str, pl.DataType]:
        return super().schema | {self.columns[0]: pl.String()}

    def settings(self, scoring: Scoring) -> Record:
        prompts = {"prompts": digest_of(self._prompts), "scale": scoring.config.scale}
        return prompts | encoder_settings(scoring, "text")

    def prepare(self, scoring: Scoring) -> Sequence[Tower]:
        vectors, is_vouched_for = scoring.vectors, scoring.config.heads == "none"
        if vectors.own and len(set(scoring.parts[0].widths)) > 1:
            raise self._no_shared_space(f"the pool's {' and '.join(vectors.own)} differ in width")
        if not (vectors.own or is_vouched_for or vectors.encoder.is_one_model):
            raise self._no_shared_space("the encoders are not the two towers of one model")
        self._vectors = encode_prompts(scoring, self._prompts)
        self._must_agree = bool(vectors.own) and not is_vouched_for
        return TOWERS if self._must_agree else ["image"]

    def fit(self, scoring: Scoring, sample: Sample, work: WorkFolder) -> FittedScorer:
        vectors = scoring.vectors
        if self._must_agree and not all(scoring.engine.map("check", share_a_space, [sample])):
            raise self._no_shared_space(
                f"the pool's {' and '.join(vectors.own)} do not seem to. If they do, and most "
                "captions are merely wrong, pass --heads none"
            )
        if not vectors.own and next(vectors.encoded["image"]()).width != self._vectors.shape[1]:
            raise self._no_shared_space("the encoders' vectors differ in width")
        scale = scoring.config.scale or _SCALE
        return _NearestPrompt(work, self.columns, self._prompts, self._vectors, scale)

    def _no_shared_space(self, cause: str) -> InputError:
        return InputError(
            f"--label {quote(self.columns[0])} compares images with prompts, so their vectors "
            f"must share a space, but {cause}. Score the images with an image-text model, such as "
            "the default one."
        )


@dataclass(frozen=True)
class _NearestPrompt(FittedScorer):
    columns: tuple[str, ...]
    prompts: list[str]
    vectors: Vectors
    scale: float

    def __call__(self, batch: LazyBatch) -> Mapping[str, Any]:
        chances = softmax(self.scale * batch.image_vectors @ self.vectors.T, axis=1)
        label, confidence = self.columns
        return {label: pl.Series(self.prompts)[chances.argmax(1)], confidence: chances.max(1)}

    def finish(self, engine: Engine, parts: int) -> Record:
        return {"prompts": len(self.prompts)}
