"""Which side tables and columns a job's options name."""

from dataclasses import dataclass

from equipoise.core.errors import InputError, quote
from equipoise.pipeline.config import RECIPE, SCORE_COLUMNS, CurateConfig
from equipoise.pipeline.formats.fields import where


@dataclass(frozen=True)
class Uses:
    """What is applied after the scan. Without a join, the scan itself applies `--where`."""

    tables: tuple[str, ...]
    scores_table: str | None
    where: str | None
    weight: str | None
    # By column: the name of a rule, or a file.
    balanced: dict[str, str]
    # The columns that the report charts, if they turn out to hold numbers.
    scores: tuple[str, ...]
    # Every column, with an option that needs it, if any does.
    fields: dict[str, str]

    @classmethod
    def of(cls, config: CurateConfig) -> "Uses":
        tables = tuple(dict.fromkeys(filter(None, (config.scores, *config.join))))
        condition = config.where if tables else None
        weight = RECIPE if follows_recipe(config) else config.weight
        balanced = _targets(config.balance_on)
        fields = dict.fromkeys(SCORE_COLUMNS if config.scores else (), "")
        if condition:
            fields |= dict.fromkeys(where.field_names(condition), "--where")
        if weight:
            option = "--weight" if config.weight else "--scores"
            fields |= dict.fromkeys(where.field_names(weight, option), option)
        scores = tuple(fields)
        fields |= dict.fromkeys(balanced, "--balance-on")
        return cls(tables, config.scores, condition, weight, balanced, scores, fields)


def follows_recipe(config: CurateConfig) -> bool:
    return bool(config.scores and not config.weight)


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
