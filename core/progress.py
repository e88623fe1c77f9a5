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
    if total and sys.stderr.isatty():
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


class Stopwatch:
    """Seconds by stage. A stage that took a noticeable time gets a line when it ends."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = round(time.perf_counter() - start, 3)
        if self.seconds[stage] >= 0.05:
            log.info("%-8s %.1f s", stage, self.seconds[stage])
