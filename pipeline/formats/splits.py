"""Tells training data from test and validation data, by a `split` column or else by names."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import takewhile

import polars as pl

from equipoise.pipeline.formats.fields import values
from equipoise.pipeline.formats.fields.documents import FOLDER_CAPTION
from equipoise.pipeline.formats.piece import Notes, Piece, ReadOptions, Samples
from equipoise.pipeline.formats.sources.names import folder_of
from equipoise.pipeline.formats.sources.partitions import partition_values
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.sql import where

COLUMN = "split"
# Stands for the pairs that are in no split.
NO_SPLIT = ""

_TRAIN = "train"
# The words that Hugging Face takes for each split.
_KINDS = {
    **dict.fromkeys(("train", "training"), _TRAIN),
    **dict.fromkeys(("validation", "valid", "val", "dev"), "validation"),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}
_WORDS = "|".join(_KINDS)
# A name that says nothing else, such as `val2017` or `train-00000-of-00004.parquet`.
_PLAIN_NAME = rf"({_WORDS})(?:[-_ ]?(?:[0-9]|of|set))*(?:\.[^/]*)?"
_WORD_IN_NAME = re.compile(rf"(?<![a-z])(?:{_WORDS})(?![a-z])")
_FOLDERS_ABOVE = 2
# A column with more values than this is about something else.
_MOST_SPLITS = 20


def splits_of_paths(paths: Sequence[str]) -> list[str | None]:
    """Find the split that each path names, below the folder that all of them share.

    Only if none names one there does the name of that folder count, as in `train/0.tar`.
    """
    parts = [path.lower().split("/") for path in paths]
    levels = zip(*(each[:-1] for each in parts), strict=False)
    shared = sum(1 for _ in takewhile(lambda names: len(set(names)) == 1, levels))
    found = [_plain_split(each[shared:]) or _mentioned_split(each[shared:]) for each in parts]
    if any(found) or not parts:
        return found
    return [_plain_split(parts[0][:shared][::-1][:_FOLDERS_ABOVE])] * len(parts)


def with_splits(
    files: dict[str, list[Piece]], folders: Collection[str], options: ReadOptions
) -> list[Piece]:
    """List the files' pieces in order, each with the split that its path names."""
    urls = sorted(files)
    # A class may be called `train` or `test tube`.
    classes = folders if options.caption == FOLDER_CAPTION else ()
    paths = [f"{folder_of(url)}/" if url in classes else url for url in urls]
    named = splits_of_paths(paths) if options.needs_captions else [None] * len(urls)
    return [
        replace(piece, split=split) if split else piece
        for url, split in zip(urls, named, strict=True)
        for piece in files[url]
    ]


def _plain_split(names: list[str]) -> str | None:
    """Take the first plain name, so that `val/train` is the vehicles of the validation set."""
    found = (re.fullmatch(_PLAIN_NAME, name) for name in names)
    return next((_KINDS[each[1]] for each in found if each), None)


def _mentioned_split(names: list[str]) -> str | None:
    """Take the last name that mentions one split, such as `cc3m-validation-0000.tar`."""
    kinds = ({_KINDS[word] for word in _WORD_IN_NAME.findall(name)} for name in reversed(names))
    return next((each.pop() for each in kinds if len(each) == 1), None)


def named_splits(piece: Piece, samples: Samples, options: ReadOptions) -> pl.Series | None:
    """Find each sample's split in its file's path, or else among the folders in its own key."""
    if piece.split:
        return pl.repeat(piece.split, len(samples.table), eager=True)
    keys = pl.Series(samples.table["key"])
    if not (options.needs_captions and keys.str.contains("/", literal=True).any()):
        return None
    after = "/.+/" if options.caption == FOLDER_CAPTION else "/"
    words = keys.str.extract(rf"(?i)^(?:[^/:]+/)*?{_PLAIN_NAME}{after}").str.to_lowercase()
    return words.replace(_KINDS) if words.count() else None


def note_splits(piece: Piece, samples: Samples, named: pl.Series | None, notes: Notes) -> None:
    """Record which splits a piece has. Its own column comes before the `named` ones."""
    fields = (*notes.fields, *partition_values(f"{piece.file.url}/"))
    has_own = any(name.strip().lower().removeprefix("json.") == COLUMN for name in fields)
    column = samples.metadata.find(COLUMN) if has_own else None
    own = None if column is None else pl.Series(values.texts(column))
    found = own if own is not None and own.count() else named
    distinct = [NO_SPLIT] if found is None else found.unique().fill_null(NO_SPLIT).to_list()
    if len(samples.table) and len(distinct) <= _MOST_SPLITS:
        notes.splits.update(distinct)


def describe(splits: Collection[str]) -> str:
    """Name a pool's splits in a sentence, which is empty if it has none."""
    if not (names := sorted({*splits} - {NO_SPLIT})):
        return ""
    rest = ", and pairs that are in none" if NO_SPLIT in splits else ""
    return f"The pool has the split{'s' * (len(names) > 1)} {list_names(names)}{rest}."


def _kind_of(value: str) -> str | None:
    return _KINDS.get(value.strip().lower())


def are_mixed(splits: Collection[str]) -> bool:
    """Check whether a test or validation split lies among other pairs."""
    return len(splits) > 1 and any(_kind_of(each) not in (None, _TRAIN) for each in splits)


def split_warnings(splits: Collection[str], condition: str | None) -> list[str]:
    """Warn if `--where` does not choose among mixed splits, or calls one by another name."""
    if condition and COLUMN in (
        name.lower().removeprefix("json.") for name in where.field_names(condition)
    ):
        words = re.findall(rf"(?i)'({_WORDS})'", condition)
        kinds = set(map(_kind_of, {*splits} - {*words}))
        wrong = [word for word in words if word not in splits and _kind_of(word) in kinds]
        return [f"{describe(splits)} None is called {word!r}, as in --where." for word in wrong]
    if not are_mixed(splits):
        return []
    known = sorted(each for each in splits if _kind_of(each))
    training = [each for each in known if _kind_of(each) == _TRAIN]
    test = "IS NULL" if NO_SPLIT in splits and not training else f"= '{(training or known)[0]}'"
    return [
        f"{describe(splits)} They were all curated together. To leave out the pairs that are meant "
        f'for evaluation, pass --where "{COLUMN} {test}".'
    ]
