"""Progress on standard error: a bar on a terminal, a line now and then in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

log = logging.getLogger("equipoise")

_SECONDS_BETWEEN_LINES = 15


@contextmanager
def progress(label: str, total: int, unit: str = "task") -> Iterator[Callable[[int], object]]:
    """Yields the function to call with each amount done."""
    if sys.stderr.isatty():
        with tqdm(desc=label, total=total, unit=unit, leave=False, dynamic_ncols=True) as bar:
            yield bar.update
        return
    done, last_line = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, last_line
        done += amount
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            log.info("%s: %s of %s %ss", label, f"{done:,}", f"{total:,}", unit)
            last_line = time.monotonic()

    yield advance
