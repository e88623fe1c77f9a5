"""Which names a scorer may give its columns."""

from collections.abc import Iterable

from equipoise.core.errors import InputError, quote

# A folder of scores has these itself, or `curate` takes them from the pool.
_RESERVED = ("uid", "key", "url", "caption", "caption_hash", "dropped")


def check_column_name(name: object, owner: str) -> None:
    """Refuse a name that no column can have."""
    if not isinstance(name, str) or not name or name != name.strip() or not name.isprintable():
        raise InputError(f"{quote(name)} cannot name a column of {owner}. Use a word.")
    if name.lower() in _RESERVED:
        raise InputError(
            f"The column {quote(name)} of {owner} clashes with one that all scores have: "
            f"{', '.join(_RESERVED)}. Rename it."
        )


def check_no_clash(columns: Iterable[tuple[str, Iterable[str]]]) -> None:
    """Refuse a column that occurs twice, given each scorer's name and columns.

    Letter case does not tell columns apart, since `curate` finds them in any case.
    """
    owners: dict[str, str] = {}
    for scorer, names in columns:
        for name in names:
            if name.lower() in owners:
                raise InputError(
                    f"The column {quote(name)} of the scorer {scorer} clashes with that of "
                    f"{owners[name.lower()]}. Rename one of them. If one is from an earlier job in "
                    "--out, --overwrite drops the scorers that this command does not name."
                )
            owners[name.lower()] = scorer
