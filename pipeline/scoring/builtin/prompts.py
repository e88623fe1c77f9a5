"""Reads the prompts of `--like` and `--label`, from any file that can hold a keyword list."""

import re

from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.core.progress import log
from equipoise.pipeline import limits
from equipoise.pipeline.formats.lists.keywords import NoKeywordsError, read_keywords
from equipoise.pipeline.formats.lists.reader import KEYWORD_NAMES

_NAMES = ("prompt", "prompts", "caption", "class", "classname", "class_name", *KEYWORD_NAMES)
_FILE_NAME = re.compile(r"(?i)\.(txt|csv|tsv|json|parquet|xlsx|gz)$")


def read_prompts(location: str, encoding: str | None) -> list[str]:
    """Read the distinct prompts of a file, in its order."""
    warnings: list[str] = []
    try:
        prompts = read_keywords(location, encoding, warnings, _NAMES).to_list()
    except NoKeywordsError:
        raise InputError(f"{location}: it holds no prompts.") from None
    for warning in warnings:
        log.warning("%s", warning)
    check_count(location, len(prompts))
    return prompts


def read_label_prompts(column: str, given: str, encoding: str | None) -> list[str]:
    """Read the prompts that follow `--label NAME=`: a file of them, or a list with commas."""
    if "," in given and not (_FILE_NAME.search(given) or storage.exists(storage.absolute(given))):
        prompts = list(dict.fromkeys(filter(None, map(str.strip, given.split(",")))))
    else:
        prompts = read_prompts(given, encoding)
    if len(prompts) < 2:
        raise InputError(
            f"--label {quote(column)} chooses among prompts, so it needs two or more. Add one for "
            "everything else, such as `a photo`."
        )
    return prompts


def check_count(location: str, count: int) -> None:
    """Refuse more examples or prompts than one job compares with every pair."""
    if count > limits.EXAMPLES:
        raise InputError(
            f"{location}: {count:,} examples are over the limit of {limits.EXAMPLES:,}. A random "
            "sample of them describes the same task."
        )
