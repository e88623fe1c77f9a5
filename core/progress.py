"""Progress on standard error: a bar on a terminal, and a line every few seconds in a log."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("equipoise")

# Under ten, so that a line appears every ten seconds even when a busy machine delays the timer.
_SECONDS_BETWEEN_LINES = 8.0
_SECONDS_BETWEEN_REDRAWS = 1.0
_BYTES = "B"


@contextmanager
def progress(label: str, total: int, unit: str = "task") -> Iterator[Callable[[int], object]]:
    """Show the amount done, the rate and the time left until the block ends.

    Yields the function to call with each further amount done, from any thread. A timer writes
    the progress, so it appears even while nothing advances. The unit "B" means bytes, and a
    total of 0 means that the total is unknown.
    """
    if total and sys.stderr.isatty():
        from tqdm import tqdm

        with (
            tqdm(
                desc=label,
                total=total,
                unit=unit,
                unit_scale=unit == _BYTES,
                leave=False,
                dynamic_ncols=True,
            ) as bar,
            repeating(bar.refresh, _SECONDS_BETWEEN_REDRAWS),
        ):
            yield _one_at_a_time(bar.update)
        return
    done, start = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done
        done += amount

    def write_line() -> None:
        log.info("%s: %s", label, _describe(done, total, unit, time.monotonic() - start))

    with repeating(write_line, _SECONDS_BETWEEN_LINES):
        yield _one_at_a_time(advance)


@contextmanager
def repeating(action: Callable[[], object], seconds: float) -> Iterator[None]:
    """Call `action` on another thread at this interval, until the block ends."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(seconds):
            action()

    timer = threading.Thread(target=repeat, name="equipoise-progress", daemon=True)
    timer.start()
    try:
        yield
    finally:
        ended.set()
        timer.join()


def _one_at_a_time(advance: Callable[[int], object]) -> Callable[[int], None]:
    lock = threading.Lock()

    def locked(amount: int) -> None:
        with lock:
            advance(amount)

    return locked


def _describe(done: int, total: int, unit: str, seconds: float) -> str:
    """Put progress into words, such as "120 of 400 items, 3.6 items/s, 1 min 18 s left"."""
    rate = done / seconds
    if unit == _BYTES:
        amount = f"{format_bytes(done)} of {format_bytes(total)}" if total else format_bytes(done)
        speed = f"{format_bytes(rate)}/s"
    else:
        amount = f"{done:,} of {total:,} {unit}s" if total else f"{done:,} {unit}s"
        speed = f"{rate:,.0f} {unit}s/s" if rate >= 10 else f"{rate:.2g} {unit}s/s"
    if done and total:
        return f"{amount}, {speed}, {format_duration(max(total - done, 0) / rate)} left"
    return f"{amount} after {format_duration(seconds)}, {speed}, time left unknown"


def format_bytes(count: float) -> str:
    """Write a size for people to read, such as "812.7 MB"."""
    for name, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:,.1f} {name}"
    return f"{count:.0f} B"


def format_duration(seconds: float) -> str:
    """Write a time for people to read, such as "1 min 18 s"."""
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


class Stopwatch:
    """Records the seconds that each stage takes, and logs those that took a noticeable time."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Time the block as `stage`."""
        start = time.perf_counter()
        yield
        self.seconds[stage] = round(time.perf_counter() - start, 3)
        if self.seconds[stage] >= 0.05:
            log.info("%-8s %.1f s", stage, self.seconds[stage])
