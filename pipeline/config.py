"""The options of `curate`."""

import codecs
from dataclasses import dataclass
from typing import Any, Literal

from equipoise.core.errors import InputError, quote
from equipoise.core.execution.options import EngineOptions
from equipoise.core.options import Options, PathUse, flag, option
from equipoise.pipeline.recipe import RECIPE

Method = Literal["balance", "single", "pooled", "metaclip"]

DETECT = "detect"
DEFAULT_TAIL_SHARE = 0.1
MAX_STEPS_OF_BALANCING = 100
_MAX_ROUNDS = 200
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "none": ""}


def default_rounds(method: str) -> int:
    """Return the number of balancing rounds that a method takes without `--rounds`."""
    return 4 if method == "pooled" else 1


def rounds_option() -> Any:
    """Declare `--rounds`."""
    help = "Balancing rounds. Default: 1, or 4 for `pooled`."
    return option(help, None, metavar="R", minimum=1, maximum=_MAX_ROUNDS)


def language_option(effect: str) -> Any:
    """Declare `--language`, with a sentence about what it does for this command."""
    help = f"The column of each caption's language, or `{DETECT}`. {effect}"
    return option(help, None, metavar=f"COLUMN|{DETECT}")


@dataclass(frozen=True, kw_only=True)
class PoolOptions(Options):
    """How any command reads a pool."""

    caption: str | None = option(
        "Column, tar member or `json.path` of the caption; a list gives one pair per caption. "
        "`folder` takes the name of the image's folder. Default: detected.",
        None,
        metavar="FIELD",
    )
    key: str | None = option(
        "The column or `json.path` that names a sample, in reports and joins. Default: a table's "
        "usual id column, or the name of a sample's files.",
        None,
        metavar="COLUMN",
    )
    clean: bool = option(
        "Undo HTML, tools' marker tokens, percent-encoding and mojibake in captions.", False
    )
    image: str | None = option(
        "A table's column of image bytes or paths, or a sample's member. Default: detected.",
        None,
        metavar="COLUMN",
    )
    image_root: str | None = option(
        "Where a table's image paths start, a folder or zip. Default: beside the table, else the "
        "current folder, else a folder nearby.",
        None,
        metavar="DIR",
        path=PathUse.DATA,
    )
    encoding: str | None = option(
        "Code page of text that is not UTF-8 and has no byte-order mark, such as `cp1251`.",
        None,
        metavar="NAME",
    )
    separator: str | None = option(
        "Field separator of text tables: a character, `tab` or `none`. Default: detected.",
        None,
        metavar="CHAR",
    )
    quotes: Literal["auto", "csv", "none"] = option(
        'Whether `"` quotes a field in text tables.', "auto"
    )
    header: bool | None = option("Whether text tables have a header. Default: detected.", None)
    skip_bad: bool = option("Go on past damaged files and samples, and record each loss.", False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("caption", "key", "image", "image_root"):
            if getattr(self, name) == "":
                raise InputError(f"{flag(name)} is empty.")
        if self.separator is not None:
            separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(separator.encode()) > 1 or separator in ('"', "\r", "\n"):
                raise InputError(f"--separator {quote(separator)} is not one ASCII character.")
            object.__setattr__(self, "separator", separator)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"--encoding {quote(self.encoding)} is not known.") from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)


@dataclass(frozen=True, kw_only=True)
class CurateConfig(EngineOptions, PoolOptions):
    """What to curate and how. Each field is the flag of the same name."""

    pool: tuple[str, ...] = option(
        "Tars, tables, zips or folders: paths, URLs, globs or brace ranges.",
        positional=True,
        path=PathUse.DATA,
    )
    keywords: str | None = option(
        "The keyword list: text lines, a JSON list, or a CSV, Parquet or .xlsx column; or a "
        "folder with one for each language, such as `de.txt`. "
        "Default: one is built from the pool, and case is folded.",
        None,
        metavar="LIST",
        path=PathUse.DRIVER_INPUT,
    )
    out: str = option(
        "The run folder, a path or URL.", metavar="RUN", operational=True, path=PathUse.OUTPUT
    )

    match: Literal["words", "metaclip", "substring"] = option("The matching rule.", "words")
    ignore_case: bool = option("Fold case in captions and keywords.", False)
    language: str | None = language_option("Each gets its own list and its own threshold.")
    where: str | None = option(
        "Keep pairs by metadata, as in `width >= 200 AND similarity > 0.3`.", None, metavar="SQL"
    )
    keep: tuple[str, ...] = option(
        "Keep only the pairs whose uid or key is in this list: a `subset.npy`, a table, or text "
        "with one to a line. May be repeated.",
        (),
        metavar="IDS",
        path=PathUse.DATA,
    )
    drop: tuple[str, ...] = option(
        "Drop the pairs whose uid or key is in this list. May be repeated.",
        (),
        metavar="IDS",
        path=PathUse.DATA,
    )
    check_images: bool = option(
        "Drop images that do not decode, and give --where their real `width` and `height`.", False
    )
    dedup: Literal["none", "caption", "image", "pair", "near"] = option(
        "Drop exact duplicates across the whole pool; the first pair stays. `near` also drops "
        "resized, re-encoded, padded, grey and marked copies of an image; the largest stays.",
        "none",
    )
    exclude: tuple[str, ...] = option(
        "Drop exact copies of the images in this evaluation set. May be repeated.",
        (),
        metavar="SET",
        path=PathUse.DATA,
    )
    exclude_near: tuple[str, ...] = option(
        "As --exclude, with the copies that `--dedup near` finds.",
        (),
        metavar="SET",
        path=PathUse.DATA,
    )

    scores: str | None = option(
        "The output of `score`, to favour pairs whose caption fits and whose subject is rare. "
        f"Without --budget, it keeps a tenth of the pool by `{RECIPE}`.",
        None,
        metavar="SCORES",
        path=PathUse.DATA,
    )
    join: tuple[str, ...] = option(
        "Add a side table's columns, for --where, --weight and --balance-on. May be repeated.",
        (),
        metavar="TABLE",
        path=PathUse.DATA,
    )
    join_on: str | None = option(
        "What side tables and scores are joined by, such as `url` or `caption`. POOL=TABLE names "
        "a column on each side. Default: `uid`, or else the key.",
        None,
        metavar="COLUMN",
    )
    weight: str | None = option(
        "Multiply each pair's weight, as in `exp(aesthetic)`. Null or 0 drops it.",
        None,
        metavar="SQL",
    )
    balance_on: tuple[str, ...] = option(
        "Give a column's values these shares of the output: `even`, `sqrt` of their counts, those "
        "of the `pool`, or a `value,weight` table. May be repeated.",
        (),
        metavar="COLUMN=TARGET",
        path=PathUse.DRIVER_INPUT_AFTER_EQUALS,
    )

    method: Literal[Method, "none"] = option("How keywords weight a pair.", "balance")
    threshold: int | None = option(
        "Cap each keyword's count at T in the target; with --language, in the largest language.",
        None,
        metavar="T",
        minimum=1,
        maximum=10**15,
    )
    tail_share: float | None = option(
        "Take the smallest T at which keywords with count ≤ T hold this share of all matches. "
        f"Default: {DEFAULT_TAIL_SHARE}.",
        None,
        metavar="P",
        minimum=0,
        maximum=1,
    )
    target: str | None = option(
        "Your own `keyword,weight` table.", None, metavar="FILE", path=PathUse.DRIVER_INPUT
    )
    rounds: int | None = rounds_option()

    budget: int | None = option(
        "How many samples training will see, such as 102400, 10M or 1.28B. It chooses the size, "
        "and repeats the better pairs under a soft cap.",
        None,
        metavar="N",
        minimum=1,
        maximum=10**15,
        is_count=True,
    )
    size: int | None = option(
        "Samples to write. Default: the eligible pairs, or what --budget, `metaclip` or --scores "
        "chooses.",
        None,
        metavar="N",
        minimum=1,
        maximum=10**12,
        is_count=True,
    )
    max_repeats: int | None = option(
        "The most copies of one pair; 1 gives a plain subset.", None, metavar="M", minimum=1
    )
    sampler: Literal["systematic", "multinomial", "top"] = option(
        "`systematic` rounds each pair's expected copies; `multinomial` draws with replacement; "
        "`top` takes the highest weights.",
        "systematic",
    )
    seed: int = option("Seed of the draw and the shuffle.", 0, metavar="S", minimum=0)
    shard_size: int = option(
        "The most samples in a shard.", 10_000, metavar="N", minimum=1, maximum=10**6
    )
    image_format: Literal["jpg", "png", "webp"] | None = option(
        "Write every image in this format. One that is in it already keeps its bytes.", None
    )
    max_side: int | None = option(
        "Shrink the written images whose longer side is over N pixels.",
        None,
        metavar="N",
        minimum=1,
    )
    no_shards: bool = option("Write only the reports and `subset.npy`.", False)

    overwrite: bool = option(
        "Replace a run that had other input or options, redoing only what they affect.",
        False,
        operational=True,
    )

    @property
    def builds_keywords(self) -> bool:
        return not self.keywords and self.method != "none"

    @property
    def join_columns(self) -> tuple[str, str] | None:
        """The pool's column and the table's that `--join-on` names."""
        if self.join_on is None:
            return None
        ours, has_two, theirs = self.join_on.partition("=")
        return ours.strip(), (theirs if has_two else ours).strip()

    @property
    def reshards(self) -> bool:
        """Whether a `subset.npy` alone decides how often each pair is written."""
        amounts = self.scores, self.weight, self.balance_on, self.budget, self.size
        is_subset = any(each.lower().endswith(".npy") for each in self.keep)
        is_plain = self.method == "none" and self.sampler == "systematic"
        return is_subset and is_plain and not any(amounts)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("keywords", "out", "language", "where", "target", "scores", "weight"):
            if getattr(self, name) == "":
                raise InputError(f"{flag(name)} is empty.")
        if "" in (
            *self.pool,
            *self.exclude,
            *self.exclude_near,
            *self.join,
            *self.keep,
            *self.drop,
        ):
            raise InputError("A path of the pool, of an excluded set, a table or a list is empty.")
        if self.join_columns and not all(self.join_columns):
            raise InputError(f"--join-on {quote(self.join_on)} is not COLUMN or POOL=TABLE.")
        if self.join_on and not (self.scores or self.join or self.keep or self.drop):
            raise InputError("--join-on needs a table to join: --scores, --join, --keep or --drop.")
        caps = [
            name
            for name in ("threshold", "tail_share", "target")
            if getattr(self, name) is not None
        ]
        if len(caps) > 1:
            raise InputError(f"{flag(caps[0])} and {flag(caps[1])} both set the target; give one.")
        if self.scores and not self.keywords and self.method == "balance" and not caps:
            object.__setattr__(self, "method", "none")
        if self.builds_keywords:
            object.__setattr__(self, "ignore_case", True)
        if self.language and self.target:
            raise InputError("--language sets the target by thresholds; leave out --target.")
        if self.builds_keywords and self.target:
            raise InputError("--target needs --keywords, the list that its keywords are from.")
        if self.method == "none" and (unused := caps + ["rounds"] * bool(self.rounds)):
            raise InputError(f"{flag(unused[0])} needs --keywords and a --method other than none.")
        for name in ("image_format", "max_side") if self.no_shards else ():
            if getattr(self, name):
                raise InputError(f"{flag(name)} changes the shards, so leave out --no-shards.")
        if self.sampler == "top" and self.balance_on:
            raise InputError("--balance-on needs --sampler systematic: `top` heeds no marginal.")
        if self.sampler == "top" and self.budget:
            raise InputError("--budget repeats pairs, and --sampler top does not. Give it --size.")
        if self.sampler == "top" and not (self.size or (self.scores and not self.weight)):
            raise InputError("--sampler top needs --size.")
        if self.method == "metaclip" and self.target:
            raise InputError("--method metaclip needs a threshold, not --target.")
        if self.method == "metaclip" and self.rounds not in (None, 1):
            raise InputError("--method metaclip has no rounds; leave out --rounds.")
        if self.sampler == "multinomial" and self.max_repeats is not None:
            raise InputError("--max-repeats needs --sampler systematic: free draws have no cap.")
