"""Calls a function in a helper process, so that a crash in native code ends only that call.

Helpers are started on demand, one for each thread that is calling, and are reused. Each ends when
its parent does, or after a minute without work.
"""

import atexit
import fcntl
import mmap
import os
import pickle
import resource
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar, TypeVarTuple

from equipoise.core.errors import JobError
from equipoise.core.execution.workers import reuse_freed_memory

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_IDLE_SECONDS = 60
_PIPE_BYTES = 1 << 20
# Arrays of up to this size in all come back through shared memory, five times as fast as by a pipe.
_SHARED_BYTES = 8 << 20
_READY = b"ready\n"


class CrashError(Exception):
    """A call ended its process. The message says how, such as `SIGSEGV`."""


def isolated(function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Return `function(*arguments)`, or raise what it raised, or else `CrashError`.

    The function's module is imported in the helper, so it should be a light one.
    """
    # Pickled twice, so that the helper has read all of it even if it cannot import the function.
    request = pickle.dumps(pickle.dumps((function, arguments)))
    # A used helper may have ended for other reasons, such as memory that an earlier call spoilt.
    # So only the death of a new one is blamed on this call.
    try:
        error, result = _take_helper().call(request)
    except CrashError:
        error, result = _Helper().call(request)
    if error:
        raise error
    return result  # type: ignore[no-any-return]


class _Helper:
    """A process that runs `_serve`."""

    def __init__(self) -> None:
        variables = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
        with _file_to_share() as file:
            self._shared = mmap.mmap(file.fileno(), 0)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(file.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[file.fileno()],
                env=os.environ | variables,
                # Ctrl-C is for the parent to handle.
                process_group=0,
            )
        assert self._process.stdin
        assert self._process.stdout
        self._requests, self._answers = self._process.stdin, self._process.stdout
        # A decoded image would otherwise take dozens of turns through the pipe.
        with suppress(AttributeError, OSError):
            fcntl.fcntl(self._answers, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        # A site's start-up code may print something first.
        if not any(line.endswith(_READY) for line in self._answers):
            raise JobError(f"A helper process could not start with {sys.executable}: {self.end()}.")

    def call(self, request: bytes) -> Any:
        """Send a request and return the answer. The helper is then free for another caller."""
        try:
            self._requests.write(request)
            self._requests.flush()
            content, spans = pickle.load(self._answers)
            arrays = [bytearray(memoryview(self._shared)[span]) for span in spans]
            answer = pickle.loads(content, buffers=arrays)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            raise CrashError(self.end()) from None
        except BaseException:
            self.end()
            raise
        _idle.append(self)
        return answer

    def end(self) -> str:
        """End the process if it still runs, and say how it ended."""
        self._process.kill()
        self._answers.close()
        with suppress(BrokenPipeError):
            self._requests.close()
        status = self._process.wait()
        return signal.Signals(-status).name if status < 0 else f"exit status {status}"


def _file_to_share() -> IO[bytes]:
    """Open a nameless file for two processes to map. On Linux it never reaches a disk."""
    has_memfd = hasattr(os, "memfd_create")
    file = open(os.memfd_create("pixels"), "r+b") if has_memfd else tempfile.TemporaryFile()  # noqa: SIM115
    # `ulimit -f` holds for such a file too.
    limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    file.truncate(limit if 0 < limit < _SHARED_BYTES else _SHARED_BYTES)
    return file


_idle: list[_Helper] = []
# A forked process must not talk to its parent's helpers.
os.register_at_fork(after_in_child=_idle.clear)


def _take_helper() -> _Helper:
    with suppress(IndexError):
        return _idle.pop()
    return _Helper()


@atexit.register
def _end_helpers() -> None:
    while _idle:
        _idle.pop().end()


def _serve(shared: mmap.mmap) -> None:
    """Answer the requests on standard input with pairs of an error and a result."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    reuse_freed_memory()
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    # Native libraries print their complaints, which would garble the answers and the terminal.
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    answers.write(_READY)
    answers.flush()
    while select.select([requests], [], [], _IDLE_SECONDS)[0]:
        pickle.dump(_pickled(_answer(pickle.load(requests)), shared), answers)
        answers.flush()


def _pickled(answer: object, shared: mmap.mmap) -> tuple[bytes, list[slice]]:
    """Pickle an answer without the arrays that fit into `shared`, and say where those lie."""
    spans: list[slice] = []

    def stays_inside(array: pickle.PickleBuffer) -> bool:
        start = spans[-1].stop if spans else 0
        if (stop := start + array.raw().nbytes) > len(shared):
            return True
        shared[start:stop] = array.raw()
        spans.append(slice(start, stop))
        return False

    return pickle.dumps(answer, protocol=5, buffer_callback=stays_inside), spans


def _answer(request: bytes) -> tuple[Exception | None, object]:
    try:
        function, arguments = pickle.loads(request)
    except ImportError as error:
        return JobError(f"A helper process cannot import what its parent did: {error}."), None
    try:
        return None, function(*arguments)
    except Exception as error:
        return error, None


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):  # The parent has ended.
        _serve(mmap.mmap(int(sys.argv[1]), 0))
