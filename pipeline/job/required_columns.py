"""Which side tables and columns a job's options name."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.config import DETECT, CurateConfig
from equipoise.pipeline.languages.codes import with_codes
from equipoise.pipeline.recipe import OPTIONAL_COLUMNS, SCORE_COLUMNS, choose_recipe
from equipoise.pipeline.sql import where


@dataclass(frozen=True)
class RequiredColumns:
    """The tables and columns that are needed after the scan.

    The scan itself applies a `--where` that needs only the pool's own columns. `where` is then
    None.
    """

    tables: tuple[str, ...]
    scores_table: str | None
    where: str | None
    weight: str | None
    # By column: the name of a rule, or a file.
    balanced: dict[str, str]
    # The columns that the report charts.
    scores: tuple[str, ...]
    # Every column, with an option that needs it, if any does.
    fields: dict[str, str]
    # How the options spell `language`, which under `--language` means each pair's code.
    language_names: tuple[str, ...]
    # Whether `--scores` sets the size and the repeats, as it does when given alone.
    keeps_a_tenth: bool

    @classmethod
    def of(cls, config: CurateConfig, scored: Sequence[str] | None = None) -> "RequiredColumns":
        """Find what these options require. `scored` are the columns of `--scores`, if known."""
        tables = tuple(dict.fromkeys(filter(None, (config.scores, *config.join))))
        tested = where.field_names(config.where) if config.where else []
        condition = config.where if tables or _language_names(config, tested) else None
        recipe = choose_recipe(scored, bool(config.budget)) if config.scores else None
        weight = config.weight or recipe
        if config.language:
            condition, weight = (sql and with_codes(sql) for sql in (condition, weight))
        balanced = _targets(config.balance_on)
        fields = dict.fromkeys((scored or SCORE_COLUMNS) if config.scores else (), "")
        if condition:
            fields |= dict.fromkeys(tested, "--where")
        if weight:
            option = "--weight" if config.weight else "--scores"
            optional = () if config.weight else OPTIONAL_COLUMNS
            names = (name for name in where.field_names(weight, option) if name not in optional)
            fields |= dict.fromkeys(names, option)
        scores = tuple(fields)
        fields |= dict.fromkeys(balanced, "--balance-on")
        derived = _language_names(config, fields)
        scores = tuple(name for name in scores if name not in derived)
        fields = {name: option for name, option in fields.items() if name not in derived}
        if config.language and config.language != DETECT:
            fields[config.language] = "--language"
        is_tenth = bool(recipe and not config.weight and not config.budget)
        return cls(
            tables, config.scores, condition, weight, balanced, scores, fields, derived, is_tenth
        )


def _language_names(config: CurateConfig, names: Iterable[str]) -> tuple[str, ...]:
    return tuple(name for name in names if config.language and name.lower() == "language")


def _targets(given: tuple[str, ...]) -> dict[str, str]:
    targets: dict[str, str] = {}
    for each in given:
        column, _, target = (part.strip() for part in each.partition("="))
        if not (column and target):
            raise InputError(
                f"--balance-on {quote(each)} is not COLUMN=TARGET, as in source=sqrt. "
                "A target is even, sqrt, pool or a `value,weight` table."
            )
        if column.lower() in map(str.lower, targets):
            raise InputError(f"--balance-on names {quote(column)} twice. Give it one target.")
        targets[column] = target
    return targets
