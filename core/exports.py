"""Package exports that load on first use, so that `--help` imports neither numba nor torch."""

import ast
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any


def lazy_exports(init_file: str) -> tuple[list[str], Callable[[str], Any]]:
    """`__all__` and `__getattr__` for the names that the file imports under `TYPE_CHECKING`."""
    (block,) = (n for n in ast.parse(Path(init_file).read_bytes()).body if isinstance(n, ast.If))
    homes = {
        alias.name: str(statement.module)
        for statement in block.body
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"{Path(init_file).parent.name} exports no {name!r}")
        return getattr(import_module(homes[name]), name)

    return sorted(homes), find
