"""A folder with a keyword list for each language: `de.txt`, or MetaCLIP 2's `de.json`."""

import polars as pl

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.pipeline.formats.lists.keywords import NoKeywordsError, read_keywords
from equipoise.pipeline.formats.sources.compression import plain_name
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.languages.codes import ANY_LANGUAGE, code_of

_SUFFIXES = ("txt", "json", "csv", "tsv", "parquet", "xlsx")


def read_lists(location: str, code_page: str | None, warnings: list[str]) -> dict[str, pl.Series]:
    """By language. A single file is the list of `ANY_LANGUAGE`."""
    folder = storage.absolute(location)
    if storage.exists(folder) or not (files := storage.walk(folder)):
        return {ANY_LANGUAGE: read_keywords(location, code_page, warnings)}
    found: dict[str, list[pl.Series]] = {}
    others, empty = [], []
    for name in (file.url.removeprefix(f"{folder}/") for file in files):
        stem, _, suffix = plain_name(name.lower()).rpartition(".")
        if name.startswith((".", "~$")):
            continue
        if not (code := suffix in _SUFFIXES and "/" not in name and code_of(stem)):
            others.append(name)
            continue
        try:
            keywords = read_keywords(f"{folder}/{name}", code_page, warnings)
        except NoKeywordsError as error:
            warnings.append(str(error))
            empty.append(f"an empty {name}")
        else:
            found.setdefault(code, []).append(keywords)
    if not found:
        raise InputError(
            f"{location}: a folder needs a list for each language, such as en.txt or de.json. "
            f"It has {', '.join([*empty, *others][:5]) or 'none'}."
        )
    if others:
        warnings.append(f"{location}: not named for a language, so not read: {list_names(others)}.")
    return {code: pl.concat(found[code]).unique(maintain_order=True) for code in sorted(found)}
