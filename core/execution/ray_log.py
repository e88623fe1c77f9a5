"""Keeps Ray's routine messages out of a job's log.

Ray prints whatever any of its processes writes, on the driver's standard output and error. It can
only be told to print all of that or none, and none would hide our tasks' own warnings.
"""

import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from equipoise.core.progress import log

# Such as "(scan pid=12, ip=10.0.0.2) text", "(raylet) text" or "(autoscaler +9s) text".
_FORWARDED = re.compile(
    r"(?:\x1b\[\d+m)*\((?:(?P<ray>raylet|autoscaler)[^)]*|(?P<worker>[^\n]*?) ?pid=[^)]+)\)"
    r"(?:\x1b\[0m)? (?P<text>.*)",
    re.DOTALL,
)
# Ray Train's own processes. Their failures reach us as exceptions.
_HELPERS = re.compile(r"Train|PlacementGroup|Synchronization|Preemption|Autoscaling|Dataset")
_TRAINING_STEP = re.compile(r"step \d")
# We report a lost node ourselves, and what follows from it needs no line for each task.
_ROUTINE = re.compile(r"has been marked dead|node it was running on is dead")
# A raylet's stack trace arrives line by line.
_STACK_TRACE = re.compile(r"/|\*\*\*|@ ")
_LONGEST = 400


@contextmanager
def quiet_ray() -> Iterator[None]:
    """Filter what Ray forwards inside the block, unless the user has set Ray's own switch."""
    if "RAY_LOG_TO_DRIVER" in os.environ:
        yield
        return
    filters = {name: _Filter(getattr(sys, name), sys.stderr) for name in ("stdout", "stderr")}
    vars(sys).update(filters)
    try:
        yield
    finally:
        for name, each in filters.items():
            if getattr(sys, name) is each:
                setattr(sys, name, each.stream)


class _Filter:
    """Stands in for a stream, and takes out the lines that Ray forwards."""

    def __init__(self, stream: TextIO, errors: TextIO) -> None:
        self.stream, self._errors = stream, errors
        self._last = threading.local()

    def write(self, text: str) -> int:
        # `print` writes a line and its end separately.
        ends_forwarded = text == "\n" and getattr(self._last, "forwarded", None)
        self._last.forwarded = forwarded = _FORWARDED.match(text)
        if forwarded and forwarded["ray"]:
            _report(forwarded["ray"], forwarded["text"])
        elif forwarded:
            if not _HELPERS.search(forwarded["worker"]) or _TRAINING_STEP.match(forwarded["text"]):
                # Never on standard output, which holds the command's result.
                self._errors.write(f"{forwarded['text']}\n")
        elif not ends_forwarded:
            return self.stream.write(text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


def _report(source: str, message: str) -> None:
    """Pass on, in one line, what Ray itself reports of trouble, such as a lack of memory."""
    line = message.strip().partition("\n")[0]
    is_trouble = source != "autoscaler" or re.search("Error:|Warning:", line)
    if line and is_trouble and not (_ROUTINE.search(line) or _STACK_TRACE.match(line)):
        log.warning("Ray: %s", line[:_LONGEST])
