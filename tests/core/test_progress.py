import io
import logging
import threading
import time

import pytest

from equipoise.core import progress as module
from equipoise.core.progress import progress


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_log_gets_lines_while_nothing_advances_and_none_afterwards(monkeypatch, caplog):
    assert module._SECONDS_BETWEEN_LINES < 10
    monkeypatch.setattr(module, "_SECONDS_BETWEEN_LINES", 0.01)
    threads = set(threading.enumerate())
    with caplog.at_level(logging.INFO, "equipoise"), progress("encoding", 400, "item") as advance:
        wait_until(lambda: len(caplog.messages) >= 2)
        assert caplog.messages[0].startswith("encoding: 0 of 400 items")
        advance(100)
        wait_until(lambda: "100 of 400 items" in caplog.messages[-1])
        assert caplog.messages[-1].endswith("s left")
    assert set(threading.enumerate()) <= threads


def test_a_bar_is_redrawn_while_nothing_advances(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(module, "_SECONDS_BETWEEN_REDRAWS", 0.01)
    with progress("downloading", 812_000_000, "B"):
        wait_until(lambda: terminal.getvalue().count("downloading") >= 3)
    assert "812M" in terminal.getvalue()


@pytest.mark.parametrize(
    ("done", "total", "unit", "seconds", "words"),
    [
        (120, 400, "item", 60, "120 of 400 items, 2 items/s, 2 min 20 s left"),
        (1, 1000, "task", 8, "1 of 1,000 tasks, 0.12 tasks/s, 2 h 13 min left"),
        (0, 3, "task", 8, "0 of 3 tasks after 8 s, 0 tasks/s, time left unknown"),
        (80_000_000, 1_600_000_000, "B", 8, "80.0 MB of 1.6 GB, 10.0 MB/s, 2 min 32 s left"),
        (8000, 0, "B", 8, "8.0 kB after 8 s, 1.0 kB/s, time left unknown"),
    ],
)
def test_a_line_gives_the_amount_the_rate_and_the_time_left(done, total, unit, seconds, words):
    assert module._describe(done, total, unit, seconds) == words
