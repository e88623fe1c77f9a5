"""Spares the command line the time to import what a library only probes for."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_unneeded: ContextVar[str | None] = ContextVar("unneeded", default=None)


def skip_unneeded_imports() -> None:
    """Make `unneeded` take effect. Only for a process of our own, since libraries remember."""
    sys.meta_path.insert(0, _Finder())


@contextmanager
def unneeded(module: str) -> Iterator[None]:
    """Let this thread treat a module as not installed inside the block, unless it is loaded."""
    token = _unneeded.set(module)
    try:
        yield
    finally:
        _unneeded.reset(token)


def skip_arrows_import_of_pandas() -> None:
    """Spare a job that has no pandas objects the import, which Arrow makes for its first array."""
    import pyarrow as pa

    with unneeded("pandas"):
        pa.array([])


class _Finder:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == _unneeded.get():
            raise ModuleNotFoundError(f"{name} is not needed here", name=name)
