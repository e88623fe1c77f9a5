"""Puts an exception from a user's code into words, with the line of theirs that raised it."""

import inspect
import traceback
from contextlib import suppress
from functools import partial

# A call of `sys.exit` must not end a worker in silence.
USERS_ERRORS = (Exception, SystemExit)
_LONGEST_MESSAGE = 1000


def describe_failure(error: BaseException, file: str) -> str:
    """Name the exception, and the last line of `file` that led to it."""
    text = f"{type(error).__name__}: {error}".rstrip(": ")[:_LONGEST_MESSAGE].rstrip(".") + "."
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename == file]
    if not frames:
        return text
    return f"{text} It was raised at {file}, line {frames[-1].lineno}: `{frames[-1].line}`."


def file_of(scorer: object) -> str:
    """Find the file in which a function, a class or an instance's class was written."""
    scorer = scorer.func if isinstance(scorer, partial) else scorer
    if not inspect.isroutine(scorer):
        scorer = (scorer if inspect.isclass(scorer) else type(scorer)).__call__
    with suppress(AttributeError):
        return str(inspect.unwrap(scorer).__code__.co_filename)
    return ""
