"""The targets of `--balance-on`: a rule, or a table of values and weights."""

import math
import unicodedata
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import polars as pl
from numpy.typing import NDArray

from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.pipeline.formats.lists.keywords import read_target

# Each rule is a power of the values' counts.
RULES = {"even": 0.0, "sqrt": 0.5, "pool": 1.0}

Target = str | dict[str, float]


def read_shares(column: str, target: str, code_page: str | None, warnings: list[str]) -> Target:
    if target in RULES:
        return target
    if not storage.exists(storage.absolute(target)):
        raise InputError(
            f"--balance-on {column}={target}: {quote(target, 200)} is neither one of "
            f"{', '.join(RULES)} nor a file."
        )
    weights = read_target(target, code_page, warnings, column)
    return {unicodedata.normalize("NFC", value): weight for value, weight in weights.items()}


def respelled(target: Target, seen: pl.Series, spelling: Callable[[str], str | None]) -> Target:
    """Give a target's values the pool's `spelling`, if that is the way to find any of them.

    All are respelled or none, since one class may be called by the number of another.
    """
    present = set(seen.drop_nulls())
    if isinstance(target, str) or present.isdisjoint(map(spelling, target.keys() - present - {""})):
        return target
    found: dict[str, float] = {}
    for value, weight in target.items():
        new = spelling(value) or value
        found[new] = found.get(new, 0) + weight
    return found


def shares_of(
    target: Target, seen: pl.Series, counts: NDArray[np.float64]
) -> tuple[pl.Series, NDArray[np.float64]]:
    """The values that were seen, then any others that the target names; and their shares."""
    if isinstance(target, str):
        weights = counts ** RULES[target]
        return seen, weights / weights.sum()
    values = seen.to_list()
    exact = {value: place for place, value in enumerate(values)}
    alike: dict[object, list[int]] = {}
    for place, value in enumerate(values):
        alike.setdefault(_meaning(value), []).append(place)
    given = [0.0] * len(values)
    for value, weight in target.items():
        places = [exact[value]] if value in exact else alike.get(_meaning(value), [])
        if len(places) == 1 and (value in exact or values[places[0]] not in target):
            given[places[0]] += weight
        elif weight:
            values.append(value)
            given.append(weight)
    weights = np.array(given) / max(given)
    return pl.Series(seen.name, values, pl.String), weights / weights.sum()


def _meaning(value: str | None) -> object:
    """What a spreadsheet or a writer of tables may respell: `2020.0`, `TRUE`, a null."""
    if value is None or value.lower() in ("", "null", "none", "nan"):
        return None
    with suppress(ValueError):
        if math.isfinite(number := float(value)):
            return number
    return value.lower() if value.lower() in ("true", "false") else value
