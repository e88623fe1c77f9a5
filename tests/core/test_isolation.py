import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import pytest

from equipoise.core.isolation import CrashError, isolated


def test_a_call_runs_in_another_process_which_is_reused():
    assert os.getpid() != isolated(os.getpid) == isolated(os.getpid)
    assert isolated(bytes.upper, b"a" * 3_000_000) == b"A" * 3_000_000


@pytest.mark.parametrize("size", [0, 1000, 3_000_000, 9_000_000])
def test_arrays_come_back_whole_whether_or_not_they_fit_the_shared_memory(size):
    sent = np.random.default_rng(0).integers(256, size=(3, size), dtype=np.uint8)
    returned = isolated(list, list(sent))
    isolated(np.zeros, 8_000_000, np.uint8)  # The next answer must not overwrite them.
    assert np.array_equal(returned, sent)
    assert all(each.flags.writeable for each in returned)


def test_an_error_is_raised_as_it_was():
    with pytest.raises(ValueError, match="invalid literal"):
        isolated(int, "x")


@pytest.mark.parametrize(
    ("call", "ending"),
    [((signal.raise_signal, signal.SIGSEGV), "SIGSEGV"), ((os._exit, 3), "exit status 3")],
)
def test_a_crash_ends_only_its_call(call, ending):
    with pytest.raises(CrashError, match=ending):
        isolated(*call)
    assert isolated(abs, -1) == 1


def test_a_helper_that_died_between_calls_is_not_blamed_on_the_next():
    os.kill(helper := isolated(os.getpid), signal.SIGKILL)
    assert isolated(os.getpid) != helper


def test_what_a_library_prints_spoils_no_answer(capfd):
    assert [isolated(os.write, stream, b"warning") for stream in (1, 2)] == [7, 7]
    assert capfd.readouterr() == ("", "")


def test_threads_get_their_own_answers():
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(lambda n: isolated(abs, -n), range(300))) == list(range(300))


def test_a_helper_ends_with_a_parent_that_is_killed():
    code = "import os, equipoise.core.isolation as i; print(i.isolated(os.getpid), flush=True)"
    parent = subprocess.run([sys.executable, "-c", f"{code}; os._exit(0)"], stdout=subprocess.PIPE)
    with suppress(psutil.NoSuchProcess):
        helper, deadline = psutil.Process(int(parent.stdout)), time.monotonic() + 30
        while helper.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.01)
