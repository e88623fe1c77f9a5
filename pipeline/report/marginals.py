"""How the columns of `--balance-on` fared, and where a target fell short."""

import numpy as np
import polars as pl

from equipoise.core.errors import quote
from equipoise.pipeline.balancing.marginals import within_room
from equipoise.pipeline.report.outcome import Outcome
from equipoise.pipeline.run import MARGINALS_SCHEMA

_VALUES_NAMED = 5


def marginals_table(outcome: Outcome) -> pl.DataFrame:
    """Build `report/marginals.parquet`, with a row for each value of each balanced column."""
    tables = [pl.DataFrame(schema=MARGINALS_SCHEMA)]
    if not (raking := outcome.weighted.raking):
        return tables[0]
    strata = raking.strata
    for (name, values), marginal in zip(strata.values.items(), strata.marginals, strict=True):
        count, curated = (
            marginal.totals(each) for each in (strata.counts, outcome.drawn.stratum_counts)
        )
        cells = [
            [name] * len(values),
            values,
            count.astype(np.int64),
            count / count.sum(),
            marginal.target,
        ]
        cells += [curated.astype(np.int64), curated / curated.sum()]
        tables.append(
            pl.DataFrame(dict(zip(MARGINALS_SCHEMA, cells, strict=True)), MARGINALS_SCHEMA)
        )
    return pl.concat(tables)


def shortfall_warnings(outcome: Outcome, table: pl.DataFrame) -> list[str]:
    """Warn of each column whose written counts miss their target by more than rounding does."""
    weighted, warnings = outcome.weighted, []
    if not (raking := weighted.raking):
        return []
    size, marginals = weighted.size, raking.strata.marginals
    for name, marginal in zip(raking.strata.values, marginals, strict=True):
        own = table.filter(column=name)
        values, written = own["value"].to_list(), own["curated_count"].to_numpy()
        wanted, expected = size * marginal.target, marginal.totals(raking.expected)
        eligible = marginal.totals(raking.eligible)
        room = min(weighted.cap, size) * eligible
        warnings += _spelling_warnings(name, own.filter(pl.col("count") > 0)["value"])
        if unwanted := [values[at] for at in np.flatnonzero(wanted == 0)]:
            warnings.append(
                f"--balance-on {name}: the target gives no share to {len(unwanted):,} of its "
                f"values ({', '.join(map(_shown, unwanted[:_VALUES_NAMED]))}), which were dropped."
            )
        lack = wanted - written
        is_short = (
            (lack > len(marginals)) | (wanted - expected > 0.5) | ((wanted > 0) & (room == 0))
        )
        if not len(short := np.flatnonzero(is_short & (lack > 0))):
            continue
        named = "; ".join(
            f"{_shown(values[at])} by {lack[at]:,.0f} ({written[at]:,} of {wanted[at]:,.0f})"
            for at in short[np.argsort(-lack[short], kind="stable")][:_VALUES_NAMED]
        )
        if np.abs(expected - within_room(size, marginal.target, room)).max() > 0.5:
            cause = "The targets conflict in this pool, and the later --balance-on won."
        elif not eligible[short].all():
            cause = "A value with no eligible pair leaves its share to the others."
        elif (room < wanted).any():
            most = int((room[wanted > 0] / marginal.target[wanted > 0]).min())
            cause = f"They have too few pairs. Raise --max-repeats, or lower --size to {most:,}."
        else:
            cause = "The weights meet the target, and the draw strayed from it."
        warnings.append(
            f"--balance-on {name}: {len(short):,} of its values fell short of the target: {named}"
            f"{'; …' * (len(short) > _VALUES_NAMED)}. {cause}"
        )
    return warnings


def _spelling_warnings(name: str, values: pl.Series) -> list[str]:
    if len(values) == 1:
        return [f"--balance-on {name}: every pair has the value {_shown(values[0])}."]
    plain = values.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s\p{C}]|\.$", "")
    if not len(alike := plain.filter(plain.is_duplicated())):
        return []
    first, second, *_ = values.filter(plain == alike[0])
    return [f"--balance-on {name}: {_shown(first)} and {_shown(second)} count as two values."]


def _shown(value: str | None) -> str:
    return "null" if value is None else quote(value, 40)
