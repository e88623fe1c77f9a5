"""Gives each pair its language, from a column or by detection."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from equipoise.core.compiled import Array, one_array
from equipoise.core.errors import InputError, quote
from equipoise.core.files import arrow
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline import limits
from equipoise.pipeline.config import DETECT
from equipoise.pipeline.formats.fields.values import texts
from equipoise.pipeline.job.job import Job
from equipoise.pipeline.languages import detection
from equipoise.pipeline.languages.codes import UNDETERMINED, code_of
from equipoise.pipeline.matching.index import KeywordIndex, match_rows
from equipoise.pipeline.reasons import Reason
from equipoise.pipeline.stages.annotate.join import Joins
from equipoise.pipeline.stages.pairs import Pairs
from equipoise.pipeline.stages.step import Context, Step


@dataclass(frozen=True)
class Languages:
    """The language of each pair, stored in `work`."""

    work: WorkFolder
    # In alphabetical order.
    codes: tuple[str, ...]

    def read(self, number: int) -> pa.DictionaryArray:
        """Read the language code of each pair of a partition."""
        return one_array(self.work.read(number)["language"])

    def rows(self, number: int, wanted: Array) -> dict[str, Array]:
        """Group the wanted rows of a partition by language."""
        if not wanted.any():
            return {}
        column = self.read(number)
        codes, places = column.dictionary.to_pylist(), column.indices.to_numpy()
        places = places if wanted.all() else np.where(wanted, places, np.int16(len(codes)))
        order = np.argsort(places, kind="stable")
        groups = np.split(order, np.searchsorted(places[order], np.arange(1, len(codes) + 1)))
        return {code: rows for code, rows in zip(codes, groups[:-1], strict=True) if len(rows)}


@dataclass(frozen=True)
class Guesses:
    """The detector's guess for each caption, stored in `work`."""

    work: WorkFolder
    # How many captions of each language and script it was sure of.
    sure: pl.DataFrame
    codes: frozenset[str]


class GuessLanguages(Step):
    """Runs the language detector. That is slow, so its guesses are stored by themselves."""

    name, phase = "guess", "language"
    builds_on = "scan"

    def depends_on(self, job: Job) -> object:
        return detection.DETECTOR

    def applies(self, job: Job) -> bool:
        return job.config.language == DETECT

    def run(self, context: Context, work: WorkFolder) -> None:
        pairs = context.pairs.as_scanned()
        found = work.commit_range(
            context.engine,
            "language",
            _guess,
            len(pairs.partitions),
            work,
            pairs,
            writes=work.parts("arrow"),
        )
        counts = [row for each in found for row in each["sure"]]
        schema = {"language": pl.String, "is_latin": pl.Boolean, "pairs": pl.Int64}
        sure = pl.DataFrame(counts, schema, orient="row").group_by("language", "is_latin").sum()
        context.put(
            Guesses(work, sure, frozenset(code for each in found for code in each["guessed"]))
        )


class AssignLanguages(Step):
    """Gives each pair its language, from the detector's guesses or from a column."""

    name, phase = "language", "language"
    options = ("language",)

    def depends_on(self, job: Job) -> object:
        # The user's list for a language may settle a guess that the detector was unsure of.
        if job.config.language == DETECT and job.inputs.own_lists:
            return job.inputs.fingerprints["keywords"], job.config.match, job.config.ignore_case
        return None

    def applies(self, job: Job) -> bool:
        return bool(job.config.language)

    def run(self, context: Context, work: WorkFolder) -> None:
        engine, config, pairs = context.engine, context.config, context.pairs.as_scanned()
        count, writes = len(pairs.partitions), work.parts("arrow")
        if guesses := context.get(Guesses):
            lists = context.job.inputs.own_lists
            indexes = {
                code: KeywordIndex(lists[code], config.match, config.ignore_case)
                for code in lists.keys() & guesses.codes
            }
            results = work.commit_range(
                engine, "language", _settle, count, work, pairs, guesses, indexes, writes=writes
            )
        else:
            column, joins = str(config.language), context[Joins]
            results = work.commit_range(
                engine, "language", _from_column, count, work, pairs, joins, column, writes=writes
            )
            context.notes.warnings += _check_column(column, results)
        codes = {code for each in results for code in each["codes"]}
        context.put(Languages(work, tuple(sorted(codes))))


def _write(url: str, names: list[str], name_of: Array) -> list[str]:
    """Store that pair i has the language `names[name_of[i]]`, and return the distinct codes."""
    codes, places = np.unique(np.array(names, str), return_inverse=True)
    column = pa.DictionaryArray.from_arrays(places.astype(np.int16)[name_of], codes, safe=False)
    arrow.write_table(url, pa.table({"language": column}))
    return list(codes.tolist())


def _distinct(column: pa.Array) -> tuple[list[Any], Array]:
    encoded = one_array(column).dictionary_encode("encode")
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def _from_column(
    number: int, work: WorkFolder, pairs: Pairs, joins: Joins, name: str
) -> dict[str, Any]:
    column = joins.read_fields(pairs, number, [name])[name]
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
        "codes": _write(work.part(number), known, value_of),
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


def _passing(number: int, pairs: Pairs) -> tuple[pl.Series, Array]:
    """Read the captions of the pairs that are still in, and which pairs those are."""
    table = pairs.read(number, ["caption", "reason"])
    passes = table["reason"].to_numpy() == Reason.NONE
    return pl.Series(table["caption"].filter(passes)), passes


def _guess(number: int, work: WorkFolder, pairs: Pairs) -> dict[str, Any]:
    guesses = detection.guess(_passing(number, pairs)[0])
    work.write(number, guesses.to_arrow())
    guessed = sorted(guesses["language"].unique())
    return {"sure": sorted(detection.count_sure(guesses).rows()), "guessed": guessed}


def _settle(
    number: int, work: WorkFolder, pairs: Pairs, guesses: Guesses, indexes: dict[str, KeywordIndex]
) -> dict[str, Any]:
    """Decide each caption's language, given how common each language is in the whole pool."""
    captions, passes = _passing(number, pairs)

    def matches(candidates: pl.DataFrame) -> pl.Series:
        found = np.zeros(len(candidates), np.bool_)
        for (code,), own in candidates.with_row_index().group_by("language"):
            if code in indexes:
                indptr = match_rows(indexes[code], captions.gather(own["row"]).to_arrow())[0]
                found[own["index"].to_numpy()] = np.diff(indptr) > 0
        return pl.Series(found)

    own = pl.DataFrame(guesses.work.read(number))
    settled = detection.settle(own, guesses.sure, matches if indexes else None)
    column = pl.repeat(UNDETERMINED, len(passes), eager=True)
    column = column.scatter(np.flatnonzero(passes), settled)
    return {"codes": _write(work.part(number), *_distinct(column.to_arrow()))}
