"""numba's cache of machine code, shared by a node's processes and by the jobs sent to it."""

import fcntl
import hashlib
import os
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

from equipoise.core.progress import log

_PACKAGE = Path(__file__).parent.parent
# Below a node's session folder, where Ray unpacks the code that comes with each job.
_SHIPPED = "runtime_resources"


class _ShippedLocator(caching.InTreeCacheLocator):  # type: ignore[misc]
    """Code that came with a job may be unpacked anew each time, so it is known by its content."""

    def get_cache_path(self) -> str:
        return _shipped_folder()

    def get_source_stamp(self) -> None:
        return None

    @classmethod
    def from_function(cls, function: Any, file: str) -> Any:
        return super().from_function(function, file) if _SHIPPED in _PACKAGE.parts else None


@cache
def _shipped_folder() -> str:
    sources = sorted(_PACKAGE.glob("**/*.py"))
    digest = hashlib.sha256(b"\0".join(map(Path.read_bytes, sources))).hexdigest()[:32]
    session = _PACKAGE.parts[: _PACKAGE.parts.index(_SHIPPED)]
    return os.path.join(*session, "equipoise-kernels", digest)


class _Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_ShippedLocator, *caching.CompileResultCacheImpl._locator_classes)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """One process compiles a kernel, and the others wait for its result."""

    _impl_class = _Storage

    def __init__(self, function: Any, held: ExitStack, allocates: bool) -> None:
        super().__init__(function)
        self._allocates = allocates
        self._held, self._lock = held, f"{self.cache_path}/{self._impl.filename_base}.lock"

    def load_overload(self, *key: Any) -> Any:
        if stored := self._load(*key):
            return stored
        # Without a lock each process merely compiles for itself.
        with suppress(OSError):
            fcntl.flock(self._held.enter_context(open(self._lock, "w")), fcntl.LOCK_EX)  # noqa: SIM115
        stored = self._load(*key)
        if not stored:
            _announce()
        return stored

    def _load(self, *key: Any) -> Any:
        if self._allocates:
            return super().load_overload(*key)
        # numba would first import all that it can compile, and SciPy with it.
        with self._guard_against_spurious_io_errors():
            return self._load_overload(*key)


@cache
def _announce() -> None:
    log.info("compiling for this machine; later jobs will not need to")


def keep_on_disk(dispatcher: Any) -> Any:
    held, compile = ExitStack(), dispatcher.compile

    def compile_and_unlock(signature: Any) -> Any:
        with global_compiler_lock, held:
            return compile(signature)

    dispatcher._cache = _Cache(dispatcher.py_func, held, dispatcher.targetoptions["_nrt"])
    dispatcher.compile = compile_and_unlock
    return dispatcher
