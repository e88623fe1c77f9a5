"""The captions that passed the filters, language by language."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.pipeline.languages.codes import ANY_LANGUAGE
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.annotate.languages import Languages
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.step import Context


@dataclass(frozen=True)
class Captions:
    """Reads the pool's captions by language. Without `--language`, all are `ANY_LANGUAGE`."""

    pairs: Pairs
    languages: Languages | None

    @classmethod
    def of(cls, context: Context) -> Self:
        """Return the captions as the steps so far have left them."""
        return cls(context.pairs, context.get(Languages))

    def read(self, number: int) -> tuple[pa.Array, Array]:
        """Read all of a partition's captions, and a new array of their reasons."""
        table = self.pairs.read(number, ["caption", "reason"])
        return one_array(table["caption"]), table["reason"].to_numpy().copy()

    def rows(self, number: int, reasons: Array) -> dict[str, Array]:
        """Group by language the rows of a partition that are still in."""
        passes = reasons == Reason.NONE
        if self.languages:
            return self.languages.rows(number, passes)
        return {ANY_LANGUAGE: np.flatnonzero(passes)}

    def by_language(
        self, number: int, strides: dict[str, int] | None = None
    ) -> Iterator[tuple[str, pa.Array]]:
        """Yield each language with its captions that are still in.

        With `strides`, yield only those languages, and of each only every n-th caption.
        """
        captions, reasons = self.read(number)
        for code, rows in self.rows(number, reasons).items():
            if stride := 1 if strides is None else strides.get(code):
                rows = rows[number % stride :: stride]
                yield code, captions if len(rows) == len(captions) else captions.take(rows)
