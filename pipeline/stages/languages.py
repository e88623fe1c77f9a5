"""Gives each pair its language, from a column or by detection."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.core.errors import InputError, quote
from equipoise.core.execution.engine import Engine
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import limits
from equipoise.pipeline.config import DETECT, CurateConfig
from equipoise.pipeline.formats.fields.values import texts
from equipoise.pipeline.formats.piece import Notes
from equipoise.pipeline.languages import detection
from equipoise.pipeline.languages.codes import UNDETERMINED, code_of
from equipoise.pipeline.matching.index import KeywordIndex, match_rows
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.join import Join, read_fields
from equipoise.pipeline.stages.scan import Scan


@dataclass(frozen=True)
class Languages:
    stage: WorkFolder
    # In alphabetical order.
    codes: tuple[str, ...]

    def read(self, number: int) -> pa.DictionaryArray:
        return one_array(arrow.read_table(self.stage.part(number, "arrow"))["language"])

    def rows(self, number: int, wanted: Array) -> dict[str, Array]:
        """The wanted rows of each language that has any."""
        if not wanted.any():
            return {}
        column = self.read(number)
        codes, places = column.dictionary.to_pylist(), column.indices.to_numpy()
        places = places if wanted.all() else np.where(wanted, places, np.int16(len(codes)))
        order = np.argsort(places, kind="stable")
        groups = np.split(order, np.searchsorted(places[order], np.arange(1, len(codes) + 1)))
        return {code: rows for code, rows in zip(codes, groups[:-1], strict=True) if len(rows)}


def find_languages(
    engine: Engine,
    stages: tuple[WorkFolder, WorkFolder],
    scan: Scan,
    joins: list[Join],
    lists: dict[str, pl.Series],
    config: CurateConfig,
    notes: Notes,
) -> Languages | None:
    """`lists` are the user's own for each language, which may settle an unsure detection."""
    if not config.language:
        return None
    guesses, final = stages

    def store(stage: WorkFolder, task: Any, *shared: Any) -> list[Any]:
        return stage.commit_each(
            engine,
            "language",
            task,
            scan.partitions,
            *(stage, scan, *shared),
            writes=lambda number: [stage.part(number, "arrow")],
        )

    if config.language == DETECT:
        found = store(guesses, _guess)
        counts = [row for each in found for row in each["sure"]]
        schema = {"language": pl.String, "is_latin": pl.Boolean, "pairs": pl.Int64}
        sure = pl.DataFrame(counts, schema, orient="row").group_by("language", "is_latin").sum()
        indexes = {
            code: KeywordIndex(lists[code], config.match, config.ignore_case)
            for code in lists.keys() & {code for each in found for code in each["guessed"]}
        }
        results = store(final, _settle, guesses, sure, indexes)
    else:
        results = store(final, _from_column, joins, config.language)
        notes.warnings += _check_column(config.language, results)
    return Languages(final, tuple(sorted({code for each in results for code in each["codes"]})))


def _write(url: str, names: list[str], name_of: Array) -> list[str]:
    """Pair i has the language `names[name_of[i]]`. Returns the distinct ones."""
    codes, places = np.unique(np.array(names, str), return_inverse=True)
    column = pa.DictionaryArray.from_arrays(places.astype(np.int16)[name_of], codes, safe=False)
    arrow.write_table(url, pa.table({"language": column}))
    return list(codes.tolist())


def _distinct(column: pa.Array) -> tuple[list[Any], Array]:
    encoded = one_array(column).dictionary_encode("encode")
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def _from_column(
    number: int, _: int, stage: WorkFolder, scan: Scan, joins: list[Join], name: str
) -> dict[str, Any]:
    column = read_fields(number, scan, joins, [name])[name]
    if column.dtype.is_nested():
        raise InputError(f"--language {name}: it holds lists or objects, not one language a pair.")
    values, value_of = _distinct(texts(column.to_arrow()))
    if len(values) > limits.CATEGORIES:
        raise InputError(
            f"--language {name}: it has over {limits.CATEGORIES:,} values, such as "
            f"{quote(values[0])}, so it is no column of languages."
        )
    codes = list(map(code_of, values))
    counts = np.bincount(value_of, minlength=len(values)).tolist() if None in codes else []
    known = [code or UNDETERMINED for code in codes]
    return {
        "codes": _write(stage.part(number, "arrow"), known, value_of),
        "unknown": {values[at]: count for at, count in enumerate(counts) if codes[at] is None},
    }


def _check_column(name: str, results: list[dict[str, Any]]) -> list[str]:
    unknown: Counter[str] = Counter()
    for each in results:
        unknown.update(each["unknown"])
    examples = ", ".join(quote(value, 40) for value, _ in unknown.most_common(3))
    if all(set(each["codes"]) <= {UNDETERMINED} for each in results):
        raise InputError(
            f"--language {name}: none of its values ({examples or 'all are blank'}) is a language, "
            f"such as en, pt-BR, deu or French. Name another column, or pass --language {DETECT}."
        )
    return [
        f"--language {name}: {unknown.total():,} pairs have a value that is no language "
        f"({examples}), and count as `{UNDETERMINED}`."
    ] * bool(unknown)


def _passing(number: int, scan: Scan) -> tuple[pl.Series, Array]:
    pairs = scan.read(number, ["caption", "reason"])
    passes = pairs["reason"].to_numpy() == Reason.NONE
    return pl.Series(pairs["caption"].filter(passes)), passes


def _guess(number: int, _: int, stage: WorkFolder, scan: Scan) -> dict[str, Any]:
    guesses = detection.guess(_passing(number, scan)[0])
    arrow.write_table(stage.part(number, "arrow"), guesses.to_arrow())
    guessed = sorted(guesses["language"].unique())
    return {"sure": sorted(detection.count_sure(guesses).rows()), "guessed": guessed}


def _settle(
    number: int,
    _: int,
    stage: WorkFolder,
    scan: Scan,
    guesses: WorkFolder,
    sure: pl.DataFrame,
    indexes: dict[str, KeywordIndex],
) -> dict[str, Any]:
    captions, passes = _passing(number, scan)

    def matches(candidates: pl.DataFrame) -> pl.Series:
        found = np.zeros(len(candidates), np.bool_)
        for (code,), own in candidates.with_row_index().group_by("language"):
            if code in indexes:
                indptr = match_rows(indexes[code], captions.gather(own["row"]).to_arrow())[0]
                found[own["index"].to_numpy()] = np.diff(indptr) > 0
        return pl.Series(found)

    own = pl.DataFrame(arrow.read_table(guesses.part(number, "arrow")))
    settled = detection.settle(own, sure, matches if indexes else None)
    column = pl.repeat(UNDETERMINED, len(passes), eager=True)
    column = column.scatter(np.flatnonzero(passes), settled)
    return {"codes": _write(stage.part(number, "arrow"), *_distinct(column.to_arrow()))}
