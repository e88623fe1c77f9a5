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
    help = "How many rounds of balancing to run. Default: 1, or 4 for `--method pooled`."
    return option(help, None, metavar="R", minimum=1, maximum=_MAX_ROUNDS)


def language_option(effect: str) -> Any:
    """Declare `--language`, with a sentence about what it does for this command."""
    help = f"The column that holds each caption's language, or `{DETECT}` to detect it. {effect}"
    return option(help, None, metavar=f"COLUMN|{DETECT}")


@dataclass(frozen=True, kw_only=True)
class PoolOptions(Options):
    """How any command reads a pool."""

    caption: str | None = option(
        "Where the caption is: a table's column, a file extension in a tar such as `txt`, or a "
        "path into JSON such as `json.captions`. A list of captions gives one pair for each. "
        "`folder` uses the name of the image's folder as its caption. Default: detected.",
        None,
        metavar="FIELD",
    )
    key: str | None = option(
        "The column, or path into JSON, that identifies each sample in reports and joins. "
        "Default: a table's id column, or the name that a sample's files share.",
        None,
        metavar="COLUMN",
    )
    clean: bool = option(
        "Clean the captions: remove HTML and marker tokens such as `<image>`, and repair "
        "percent-encoding and mojibake.",
        False,
    )
    image: str | None = option(
        "Where the image is: a table's column of image bytes or paths, or a file extension in a "
        "tar such as `jpg`. Default: detected.",
        None,
        metavar="COLUMN",
    )
    image_root: str | None = option(
        "The folder or zip file that a table's image paths are relative to. Default: the table's "
        "folder, else the current folder, else a nearby folder that has the files.",
        None,
        metavar="DIR",
        path=PathUse.DATA,
    )
    encoding: str | None = option(
        "The encoding of text files that are not UTF-8 and have no byte-order mark, such as "
        "`cp1251`.",
        None,
        metavar="NAME",
    )
    separator: str | None = option(
        "The field separator of CSV and other text tables: one character, `tab`, or `none` if "
        "each line is one field. Default: detected.",
        None,
        metavar="CHAR",
    )
    quotes: Literal["auto", "csv", "none"] = option(
        'How to read `"` in text tables. With `csv` it quotes a field, with `none` it is an '
        "ordinary character, and `auto` decides from the file.",
        "auto",
    )
    header: bool | None = option(
        "Whether the first row of a text table names its columns. Default: detected.", None
    )
    skip_bad: bool = option(
        "Skip damaged files and samples instead of stopping, and record what was skipped.", False
    )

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
    """What `curate` reads, how it chooses pairs, and where it writes them."""

    pool: tuple[str, ...] = option(
        "The image-caption pairs to curate: WebDataset tars, tables, zip files or folders. Give "
        "paths, URLs, globs, or brace ranges such as `{000..099}.tar`.",
        positional=True,
        path=PathUse.DATA,
    )
    keywords: str | None = option(
        "The keywords to balance over: a text file with one on each line, a JSON list, or a "
        "column of a CSV, Parquet or .xlsx file. With --language, it may be a folder with a list "
        "for each language, such as `de.txt`. Default: a list is built from the captions, and "
        "matched without regard to case.",
        None,
        metavar="LIST",
        path=PathUse.DRIVER_INPUT,
    )
    out: str = option(
        "The folder or URL to write the shards and reports to.",
        metavar="RUN",
        operational=True,
        path=PathUse.OUTPUT,
    )

    match: Literal["words", "metaclip", "substring"] = option(
        "How keywords are found in captions. `words` matches whole words, `metaclip` follows "
        "MetaCLIP's rule exactly, and `substring` also matches inside words.",
        "words",
    )
    ignore_case: bool = option("Match keywords without regard to upper and lower case.", False)
    language: str | None = language_option(
        "Each language then gets its own keyword list and its own threshold."
    )
    where: str | None = option(
        "Keep only the pairs for which this SQL condition is true, such as `width >= 200 AND "
        "similarity > 0.3`. It can use the pool's metadata, scores and joined columns.",
        None,
        metavar="SQL",
    )
    keep: tuple[str, ...] = option(
        "Keep only the pairs whose uid or key is in this list: a `subset.npy`, a table, or a "
        "text file with one id on each line. May be repeated.",
        (),
        metavar="IDS",
        path=PathUse.DATA,
    )
    drop: tuple[str, ...] = option(
        "Drop the pairs whose uid or key is in this list, which is read as for --keep. May be "
        "repeated.",
        (),
        metavar="IDS",
        path=PathUse.DATA,
    )
    check_images: bool = option(
        "Decode every image, and drop those that fail. --where then sees each image's real "
        "`width` and `height`.",
        False,
    )
    dedup: Literal["none", "caption", "image", "pair", "near"] = option(
        "Drop duplicates across the whole pool. `caption`, `image` and `pair` keep the first of "
        "the pairs that have the same caption, the same image file, or both. `near` also finds "
        "copies of an image that were resized, re-encoded, padded, turned grey or watermarked, "
        "and keeps the largest.",
        "none",
    )
    exclude: tuple[str, ...] = option(
        "Drop the pairs whose image is an exact copy of one in this set, such as a test set. May "
        "be repeated.",
        (),
        metavar="SET",
        path=PathUse.DATA,
    )
    exclude_near: tuple[str, ...] = option(
        "Like --exclude, but also drop altered copies of the set's images, as `--dedup near` "
        "finds them. May be repeated.",
        (),
        metavar="SET",
        path=PathUse.DATA,
    )

    scores: str | None = option(
        "A folder that `equipoise score` wrote. Curation then favours pairs whose caption "
        "matches the image and whose subject is rare in the pool, and uses keywords only if you "
        "give --keywords or a threshold. Use it with --budget: otherwise it keeps only a tenth "
        f"of the pool, drawn with the weight `{RECIPE}`.",
        None,
        metavar="SCORES",
        path=PathUse.DATA,
    )
    join: tuple[str, ...] = option(
        "Add this table's columns to the pairs, for use in --where, --weight and --balance-on. "
        "May be repeated.",
        (),
        metavar="TABLE",
        path=PathUse.DATA,
    )
    join_on: str | None = option(
        "The column that matches pairs to the rows of --join, --scores, --keep and --drop, such "
        "as `url` or `caption`. If its name differs on the two sides, write "
        "POOL_COLUMN=TABLE_COLUMN. Default: `uid` if both sides have it, else the key.",
        None,
        metavar="COLUMN",
    )
    weight: str | None = option(
        "Multiply each pair's weight by this SQL expression, such as `exp(aesthetic)`. A result "
        "of null or 0 drops the pair. It replaces the weight that --scores would give.",
        None,
        metavar="SQL",
    )
    balance_on: tuple[str, ...] = option(
        "Set the share of the output that each value of a column gets. TARGET is `even` for "
        "equal shares, `sqrt` for shares in proportion to the square root of each value's count, "
        "`pool` for the shares in the pool, or a table with the columns `value,weight`. May be "
        "repeated.",
        (),
        metavar="COLUMN=TARGET",
        path=PathUse.DRIVER_INPUT_AFTER_EQUALS,
    )

    method: Literal[Method, "none"] = option(
        "How keyword matches become weights. `balance` spreads each pair over all of its "
        "keywords, as in the paper. `single` uses only its rarest keyword. `pooled` aims at the "
        "keyword counts of the output itself. `metaclip` is MetaCLIP's sampling rule. `none` "
        "gives keywords no effect on the weights.",
        "balance",
    )
    threshold: int | None = option(
        "Flatten the common keywords: in the target distribution, each keyword counts for at "
        "most T matches. With --language, T applies to the largest language. Default: chosen by "
        "--tail-share.",
        None,
        metavar="T",
        minimum=1,
        maximum=10**15,
    )
    tail_share: float | None = option(
        "Choose --threshold automatically, as the smallest T at which the keywords with at most "
        f"T matches hold this share of all matches. Default: {DEFAULT_TAIL_SHARE}.",
        None,
        metavar="P",
        minimum=0,
        maximum=1,
    )
    target: str | None = option(
        "Balance toward your own distribution of keywords, instead of a threshold. FILE is a "
        "table with the columns `keyword,weight`.",
        None,
        metavar="FILE",
        path=PathUse.DRIVER_INPUT,
    )
    rounds: int | None = rounds_option()

    budget: int | None = option(
        "How many samples training will see over all epochs, such as 102400, 10M or 1.28B. "
        "Curation then chooses how many samples to write, and how often to repeat the pairs with "
        "high weights.",
        None,
        metavar="N",
        minimum=1,
        maximum=10**15,
        is_count=True,
    )
    size: int | None = option(
        "How many samples to write, counting repeats. Default: one for each pair that has a "
        "weight, unless --budget, --scores or `--method metaclip` chooses the number.",
        None,
        metavar="N",
        minimum=1,
        maximum=10**12,
        is_count=True,
    )
    max_repeats: int | None = option(
        "Write at most this many copies of any pair. With 1, the output is a subset without "
        "repeats.",
        None,
        metavar="M",
        minimum=1,
    )
    sampler: Literal["systematic", "multinomial", "top"] = option(
        "How weights become copies. `systematic` rounds each pair's expected number of copies up "
        "or down at random. `multinomial` draws with replacement. `top` takes the pairs with the "
        "highest weights, once each.",
        "systematic",
    )
    seed: int = option("The random seed for sampling and shuffling.", 0, metavar="S", minimum=0)
    shard_size: int = option(
        "The largest number of samples in one output shard.",
        10_000,
        metavar="N",
        minimum=1,
        maximum=10**6,
    )
    image_format: Literal["jpg", "png", "webp"] | None = option(
        "Convert the written images to this format. An image that is already in it is not "
        "re-encoded, unless --max-side shrinks it.",
        None,
    )
    max_side: int | None = option(
        "Shrink the written images so that their longer side is at most N pixels.",
        None,
        metavar="N",
        minimum=1,
    )
    no_shards: bool = option(
        "Write no shards: only the reports and, if the pairs have uids, `subset.npy`.", False
    )

    overwrite: bool = option(
        "Replace a run in --out that had other input or options. Work that the change does not "
        "affect is reused.",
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
