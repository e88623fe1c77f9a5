"""The captions that passed the filters, language by language."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.pipeline.languages.codes import ANY_LANGUAGE
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.filters import Filters
from equipoise.pipeline.stages.languages import Languages
from equipoise.pipeline.stages.scan import Scan


@dataclass(frozen=True)
class Captions:
    scan: Scan
    filters: Filters
    languages: Languages | None

    def read(self, number: int) -> tuple[pa.Array, Array]:
        """All of a partition's captions, and their reasons."""
        pairs = self.scan.read(number, ["caption", "reason"])
        return one_array(pairs["caption"]), self.filters.reasons(number, pairs["reason"].to_numpy())

    def rows(self, number: int, reasons: Array) -> dict[str, Array]:
        passes = reasons == Reason.NONE
        if self.languages:
            return self.languages.rows(number, passes)
        return {ANY_LANGUAGE: np.flatnonzero(passes)}

    def by_language(
        self, number: int, steps: dict[str, int] | None = None
    ) -> Iterator[tuple[str, pa.Array]]:
        """With `steps`, only those languages, and of each only every so-manyth caption."""
        captions, reasons = self.read(number)
        for code, rows in self.rows(number, reasons).items():
            if step := 1 if steps is None else steps.get(code):
                rows = rows[number % step :: step]
                yield code, captions if len(rows) == len(captions) else captions.take(rows)
