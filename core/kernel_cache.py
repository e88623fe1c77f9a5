"""Where the kernels' machine code is kept between jobs.

numba notices changes to a kernel's own file only, though the machine code also holds functions and
constants from other files. It also files its cache under the source's path, which changes when Ray
unpacks a job's code. So we give numba a copy of the kernel's file, in a folder that is named for a
digest of the whole package, and numba caches the kernel as it would any other function there. None
of numba's settings change, so the user's own compiled code is not affected.
"""

import fcntl
import fnmatch
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, cast

import numba
from llvmlite.binding import get_host_cpu_name

from equipoise.core.optional_imports import unneeded
from equipoise.core.progress import log

_ROOT = Path(__file__).parent.parent
# Below a node's session folder, where Ray unpacks the code that comes with each job.
_SHIPPED = "runtime_resources"
_PACKAGES = ("cli", "core", "eval", "pipeline", "training")
_PREFIX = "equipoise-kernels-"
_DIGEST_LENGTH = 32
# The versions that were used last are kept, and so is any other that was used today.
_VERSIONS_KEPT, _SECONDS_KEPT = 4, 24 * 3600
_IMPORTED_AT = time.time()

Function = Callable[..., Any]


def compile_or_load(function: Function, signature: tuple[Any, ...], **options: Any) -> Function:
    """Return the function compiled for these argument types, from the cache if it is there."""
    # A full disk or a folder that vanishes should cost time, and not the job.
    with suppress(OSError):
        folder = _cache_folder()
        if folder and not _sources_changed():
            return _through_cache(folder, function, signature, options)
    _announce(
        "compiling for this machine; the result cannot be kept, because no cache folder is "
        "writable (NUMBA_CACHE_DIR names one) or Equipoise changed while it ran"
    )
    return cast(Function, numba.njit([signature], **options)(function))


def _through_cache(
    folder: Path, function: Function, signature: tuple[Any, ...], options: dict[str, Any]
) -> Function:
    source = folder / f"{function.__module__}.source"
    marker = folder / f"{function.__module__}.{function.__name__}-{_digest(signature)}.done"

    def load() -> Function:
        jit = numba.njit([signature], cache=True, **options)
        # numba looks for SciPy's BLAS, which is optional, slow to import and used by no kernel.
        with unneeded("scipy.linalg"):
            return cast(Function, jit(_as_if_defined_in(source, function)))

    # One process compiles a kernel, and the others wait for its result.
    if not (marker.exists() and source.exists()):
        with _locked(source.with_suffix(".lock")):
            if not source.exists():
                shutil.copyfile(function.__code__.co_filename, source)
            if not marker.exists():
                _announce("compiling for this machine; each part of Equipoise needs this only once")
                compiled = load()
                marker.touch()
                return compiled
    return load()


def _as_if_defined_in(source: Path, function: Function) -> Function:
    code = function.__code__.replace(co_filename=str(source))
    return FunctionType(code, function.__globals__)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("w") as file:
        # Where the file system has no locks, each process merely compiles for itself.
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


@cache
def _announce(message: str) -> None:
    log.info(message)


@cache
def _cache_folder() -> Path | None:
    """Make this version's folder in the first place that is writable, if any is."""
    name = _PREFIX + _version_digest()
    for place in (_chosen_folder, _package_folder, _user_cache_folder, _private_temporary_folder):
        with suppress(OSError):
            if parent := place():
                folder = parent / name
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                os.utime(folder)
                _remove_unused_versions(parent)
                return folder
    return None


def _chosen_folder() -> Path | None:
    return Path(numba.config.CACHE_DIR).absolute() if numba.config.CACHE_DIR else None


def _package_folder() -> Path:
    """Return a folder that goes with this installation, or for a job's code with the node's Ray."""
    if _SHIPPED in _ROOT.parts:
        return Path(*_ROOT.parts[: _ROOT.parts.index(_SHIPPED)], "equipoise-kernels")
    # It is hidden, so that `submit` passes over it.
    return _ROOT / "core" / "__pycache__" / ".kernels"


def _user_cache_folder() -> Path | None:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return folder / "equipoise" if folder.is_absolute() else None


def _private_temporary_folder() -> Path | None:
    """Return a folder that only this user can write to, since what it holds will be run."""
    folder = Path(tempfile.gettempdir(), f"equipoise-cache-{os.geteuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    is_own = stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid()
    return folder if is_own and not found.st_mode & 0o077 else None


def _remove_unused_versions(parent: Path) -> None:
    # Another process may be removing them too.
    with suppress(OSError):
        folders = parent.glob(_PREFIX + "?" * _DIGEST_LENGTH)
        newest_first = sorted(((each.stat().st_mtime, each.name) for each in folders), reverse=True)
        for used_at, name in newest_first[_VERSIONS_KEPT:]:
            if time.time() - used_at > _SECONDS_KEPT:
                # Under NUMBA_CACHE_DIR, numba's files are in a folder whose name extends ours.
                for each in parent.glob(f"{name}*"):
                    shutil.rmtree(each, ignore_errors=True)


def _version_digest() -> str:
    """Digest all that decides the machine code: the package, the compiler and the processor."""
    compiler = numba.__version__, bool(numba.config.BOUNDSCHECK), sys.implementation.cache_tag
    sources = [(name, _digest(path.read_bytes())) for name, path in _sources().items()]
    return _digest((sources, compiler, get_host_cpu_name()))


def _digest(value: object) -> str:
    content = value if isinstance(value, bytes) else repr(value).encode()
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]


@cache
def _sources() -> dict[str, Path]:
    """List the package's source files, by their names within it."""
    paths = []
    for package in _PACKAGES:
        for folder, below, names in os.walk(_ROOT / package):
            below[:] = [name for name in below if name != "__pycache__"]
            paths += [Path(folder, name) for name in fnmatch.filter(names, "[!.]*.py")]
    return {str(path.relative_to(_ROOT)): path for path in sorted(paths)}


def _sources_changed() -> bool:
    """Say whether files changed under this process, whose code may then differ from the digest."""
    now = time.time()
    # A time in the future comes from a file server's clock, and not from a change.
    return any(_IMPORTED_AT < path.stat().st_ctime <= now for path in _sources().values())
