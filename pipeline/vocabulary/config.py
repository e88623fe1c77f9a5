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
    """What text `build_keywords` reads, and which words and phrases it keeps."""

    pool: tuple[str, ...] = option(
        "The text to take keywords from: a pool in any format that `curate` reads, or plain text "
        "files.",
        positional=True,
        path=PathUse.DATA,
    )
    out: str = option(
        "The file to write the list to. With --language, a folder that gets one list for each "
        "language.",
        metavar="LIST",
        operational=True,
        path=PathUse.OUTPUT,
    )
    language: str | None = language_option("Each language then gets its own list.")
    min_count: int | None = option(
        "How many times a word or phrase must occur to become a keyword. Default: "
        f"{USUAL_MIN_COUNT}, or less if there is little text.",
        None,
        metavar="N",
        minimum=1,
        maximum=10**15,
    )
    size: int = option(
        "The largest number of keywords to take from the text, for each language.",
        DEFAULT_LIST_SIZE,
        metavar="N",
        minimum=1,
        maximum=limits.KEYWORDS,
    )
    include: tuple[str, ...] = option(
        "Also include the keywords of this list, or of a folder with a list for each language. "
        "May be repeated.",
        (),
        metavar="LIST",
        path=PathUse.DRIVER_INPUT,
    )
    wordnet: str | None = option(
        "Also include the lemmas of WordNet, from your copy of it in this folder, zip or tar file.",
        None,
        metavar="PATH",
        path=PathUse.DRIVER_INPUT,
    )
    overwrite: bool = option("Replace the list in --out if there is one.", False, operational=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("out", "wordnet"):
            if getattr(self, name) == "":
                raise InputError(f"{flag(name)} is empty.")
        if "" in self.include:
            raise InputError("A path of --include is empty.")
