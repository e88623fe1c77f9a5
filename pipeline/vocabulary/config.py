"""The options of `keywords`."""

from dataclasses import dataclass

from equipoise.core.errors import InputError
from equipoise.core.execution.options import EngineOptions
from equipoise.core.options import PathUse, flag, option
from equipoise.pipeline import limits
from equipoise.pipeline.config import PoolOptions, language_option

DEFAULT_LIST_SIZE = 500_000
USUAL_MIN_COUNT = 5


@dataclass(frozen=True, kw_only=True)
class KeywordsConfig(EngineOptions, PoolOptions):
    """What to build a keyword list from. Each field is the flag of the same name."""

    pool: tuple[str, ...] = option(
        "A pool as for `curate`, or any text files.", positional=True, path=PathUse.DATA
    )
    out: str = option(
        "The file to write, or with --language a folder.",
        metavar="LIST",
        operational=True,
        path=PathUse.OUTPUT,
    )
    language: str | None = language_option("Each gets its own list.")
    min_count: int | None = option(
        f"How often a keyword must occur. Default: {USUAL_MIN_COUNT}, or less in little text.",
        None,
        metavar="N",
        minimum=1,
        maximum=10**15,
    )
    size: int = option(
        "The most keywords to take from the text, for each language.",
        DEFAULT_LIST_SIZE,
        metavar="N",
        minimum=1,
        maximum=limits.KEYWORDS,
    )
    include: tuple[str, ...] = option(
        "Add this list, or folder of lists by language. May be repeated.",
        (),
        metavar="LIST",
        path=PathUse.DRIVER_INPUT,
    )
    wordnet: str | None = option(
        "Add the lemmas of this copy of WordNet: a folder, zip or tar.",
        None,
        metavar="PATH",
        path=PathUse.DRIVER_INPUT,
    )
    overwrite: bool = option("Replace a list that exists.", False, operational=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("out", "wordnet"):
            if getattr(self, name) == "":
                raise InputError(f"{flag(name)} is empty.")
        if "" in self.include:
            raise InputError("A path of --include is empty.")
