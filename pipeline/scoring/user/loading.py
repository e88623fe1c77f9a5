"""Loads a user's scorer from the file or module that they named, and notices when it is edited."""

import hashlib
import inspect
import linecache
import os
import secrets
import sys
import sysconfig
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial, reduce
from importlib import import_module
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from equipoise.core.digest import digest_of
from equipoise.core.errors import InputError, quote
from equipoise.core.files import storage
from equipoise.core.options import name_of
from equipoise.pipeline.formats.tables.rows import list_names
from equipoise.pipeline.scoring.batch import Scorer
from equipoise.pipeline.scoring.user.failures import USERS_ERRORS, describe_failure

_LARGEST_FILE = 16 << 20
_OUR_PACKAGE = "equipoise."


@dataclass(frozen=True)
class Code:
    """A scorer's function or class, in a form that reaches every worker.

    A file travels as its text, so the other nodes of a cluster need no copy of it.
    """

    name: str
    # The callable itself, or its name within the module.
    target: Scorer | type | str
    # A module's name or a file's path, with the file's text.
    module: str = ""
    source: str | None = None

    @classmethod
    def of(cls, given: str | Scorer | type) -> "Code":
        """Take a callable, or find the one that `FILE.py:NAME` or `MODULE:NAME` names."""
        if not isinstance(given, str):
            return cls(name_of(given), given)
        module, _, target = given.rpartition(":")
        if not module.endswith(".py"):
            return cls(given, target, module)
        path = storage.absolute(module)
        if not (file := storage.stat(path)) or file.size > _LARGEST_FILE:
            problem = "it is too large to be Python" if file else "no such file"
            raise InputError(f"--scorer {quote(given, 200)}: {problem}.")
        try:
            source = decode_source(storage.read_bytes(path))
        except (SyntaxError, UnicodeError):
            raise InputError(f"{module}: it is not UTF-8, which Python needs.") from None
        # Without its folder, since `submit` moves the file.
        return cls(f"{os.path.basename(path)}:{target}", target, path, source)

    def load(self) -> Any:
        """Return the function or class."""
        if not isinstance(self.target, str):
            return self.target
        module = self._import()
        try:
            found = reduce(getattr, self.target.split("."), module)
        except AttributeError:
            own = [name for name, each in vars(module).items() if _is_defined_in(module, each)]
            raise InputError(
                f"{self.module} has no {quote(self.target)}. It defines {list_names(own)}."
            ) from None
        if not callable(found):
            raise InputError(f"The scorer {self.name} is not a function or a class.")
        return found

    def fingerprint(self) -> str:
        """Digest the scorer's code, and that of the user's other modules which it imports."""
        module: ModuleType | None
        if isinstance(self.target, str):
            module, state = self._import(), self.source
        else:
            module, state = _home_of(self.target), _state_of(self.target)
        imported = _source_digests(module, with_its_own=self.source is None) if module else []
        return digest_of([self.name, state, imported])

    def _import(self) -> ModuleType:
        try:
            if self.source is None:
                return import_module(self.module)
            return _run_file(self.module, self.source)
        except USERS_ERRORS as error:
            advice = ""
            if isinstance(error, ModuleNotFoundError):
                advice = " Install it on every node, or add its folder to PYTHONPATH."
                if f"{self.module}.".startswith(f"{error.name}."):
                    advice += " To name a file, write FILE.py:NAME."
            failure = describe_failure(error, self.module)
            message = f"The scorer {self.name} cannot be loaded: {failure}{advice}"
            raise InputError(message) from error


@cache
def _run_file(path: str, source: str) -> ModuleType:
    """Run a file's text as a module, once in each process."""
    module = ModuleType(f"equipoise_scorer_{digest_of([path, source])}")
    module.__file__ = path
    # Dataclasses look their module up by name, and tracebacks look their lines up by file.
    sys.modules[module.__name__] = module
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def _is_defined_in(module: ModuleType, value: object) -> bool:
    return callable(value) and getattr(value, "__module__", None) == module.__name__


def _home_of(value: object) -> ModuleType | None:
    if isinstance(value, ModuleType):
        return value
    value = value.func if isinstance(value, partial) else value
    owner = value if inspect.isroutine(value) or inspect.isclass(value) else type(value)
    return sys.modules.get(getattr(owner, "__module__", None) or "")


def _state_of(scorer: object) -> str:
    """Digest a callable with the values that it holds. If that fails, it equals no earlier one."""
    with suppress(Exception):
        return hashlib.sha256(cloudpickle.dumps(scorer)).hexdigest()
    return secrets.token_hex()


def _source_digests(module: ModuleType, with_its_own: bool) -> list[str]:
    """Digest the file of a module, and of each that it uses which is not an installed library."""
    found, pending = {module.__name__: module}, [module]
    while pending:
        for each in filter(None, map(_home_of, list(vars(pending.pop()).values()))):
            if each.__name__ not in found and _is_the_users(each):
                found[each.__name__] = each
                pending.append(each)
    # A script's own functions are covered by `_state_of`, and the rest of it may change freely.
    if not with_its_own or module.__name__ == "__main__":
        del found[module.__name__]
    files = (Path(getattr(each, "__file__", None) or "") for each in found.values())
    return sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files if file.is_file())


def _is_the_users(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    if not isinstance(file, str) or module.__name__.startswith(_OUR_PACKAGE):
        return False
    is_installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not (is_installed or file.startswith(sysconfig.get_path("stdlib")))
