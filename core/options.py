"""Options declared once, as dataclass fields.

Flags, config files, stored manifests and the reference page are all derived from the fields.
"""

import math
import numbers
import os
import re
from dataclasses import MISSING, dataclass, field, fields
from enum import Enum, auto
from fractions import Fraction
from functools import partial
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from equipoise.core.errors import InputError, quote


class PathUse(Enum):
    """What a job does with a path that an option names. `submit` sends inputs accordingly."""

    OUTPUT = auto()
    # A small file, or a folder of them, that only the driver reads.
    DRIVER_INPUT = auto()
    # The same after an equals sign, as in `source=shares.csv`, where a plain word may also stand.
    DRIVER_INPUT_AFTER_EQUALS = auto()
    # `FILE.py:NAME`, whose file only the driver reads. From Python, a callable may stand for it.
    CODE = auto()
    # Data that every node reads.
    DATA = auto()
    # The same, unless nothing has that path: then it is the name of a model or a dataset.
    DATA_OR_NAME = auto()


@dataclass(frozen=True)
class Spec:
    """What a field declares beyond its type and default."""

    help: str
    metavar: str | None = None
    positional: bool = False
    minimum: float | None = None
    maximum: float | None = None
    # A whole number that may also be written as text, such as `10M`.
    is_count: bool = False
    # Says how the job runs, not what it makes: it may change between a start and its resume.
    operational: bool = False
    path: PathUse | None = None
    # Words that the option takes in place of a path.
    words: tuple[str, ...] = ()
    # For the path of a TOML file: the classes of options that declare its keys.
    keys_from: tuple[type["Options"], ...] = ()


@dataclass(frozen=True)
class Declared:
    """One option, with its annotation taken apart."""

    name: str
    default: Any
    spec: Spec
    item_type: Any
    repeated: bool
    optional: bool

    @property
    def required(self) -> bool:
        """Whether the option has no default."""
        return self.default is MISSING

    @property
    def choices(self) -> tuple[Any, ...]:
        """The values that the option allows, if it lists them."""
        return get_args(self.item_type) if get_origin(self.item_type) is Literal else ()

    @property
    def label(self) -> str:
        """The option as a user types it."""
        if self.spec.positional:
            return self.spec.metavar or self.name.upper()
        return flag(self.name)


def flag(name: str) -> str:
    """Spell a field's name as a command-line flag."""
    return "--" + name.replace("_", "-")


def option(help: str, default: Any = MISSING, **spec: Any) -> Any:
    """Declare a field of an `Options` class; `spec` takes the fields of `Spec`."""
    return field(default=default, metadata={"spec": Spec(help, **spec)})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Base of every command's options. Checks types, choices and ranges on construction.

    A field is a `str`, `int`, `float`, `bool` or `Literal`, possibly `| None`, or a
    `tuple[X, ...]` of one. Paths are accepted for `str`, and lists or single values for tuples.
    """

    def __post_init__(self) -> None:
        for declared in declarations(type(self)):
            value = _checked(declared, getattr(self, declared.name))
            object.__setattr__(self, declared.name, value)

    def as_json(self, *, operational: bool = True) -> dict[str, Any]:
        """The options as JSON values; without the operational ones, they identify a result."""
        found = {}
        for each in declarations(type(self)):
            value = getattr(self, each.name)
            if each.repeated:
                value = [name_of(item) if callable(item) else item for item in value]
            if operational or not each.spec.operational:
                found[each.name] = value
        return found


def name_of(function: object) -> str:
    """Name a function or a class, or else the class of a callable object."""
    function = function.func if isinstance(function, partial) else function
    return str(getattr(function, "__name__", type(function).__name__))


def declarations(options: type[Options]) -> tuple[Declared, ...]:
    """List the options that a class declares or inherits."""
    hints = get_type_hints(options)
    found = []
    for each in fields(options):
        hint = hints[each.name]
        optional = get_origin(hint) in (Union, UnionType)
        if optional:
            (hint,) = (part for part in get_args(hint) if part is not NoneType)
        repeated = get_origin(hint) is tuple
        item_type = get_args(hint)[0] if repeated else hint
        spec = each.metadata["spec"]
        item_type = str if spec.path is PathUse.CODE else item_type
        found.append(Declared(each.name, each.default, spec, item_type, repeated, optional))
    return tuple(found)


def _checked(declared: Declared, value: Any) -> Any:
    if value is None and declared.optional:
        return None
    if not declared.repeated:
        return _checked_item(declared, value)
    items = value if isinstance(value, list | tuple | range) else [value]
    if declared.required and not items:
        raise InputError(f"{declared.label} needs at least one value.")
    return tuple(_checked_item(declared, item) for item in items)


_ACCEPTED: dict[type, tuple[type, str]] = {
    str: (str, "text"),
    bool: (bool, "true or false"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
}


_MULTIPLES = {"": 1, "k": 10**3, "m": 10**6, "b": 10**9, "g": 10**9, "t": 10**12}
# A comma may only group thousands, so that `1,5M` is refused and not read as fifteen million.
_COUNT = re.compile(
    r"(\d{1,3}(?:,\d{3})+(?![\d\s]*[kmbgt])|[-+]?\d+(?:_\d+)*(?:\.\d+)?(?:e\+?\d\d?)?)\s?([kmbgt]?)"
)


def _parse_count(text: str) -> int | None:
    """Read a number such as `102,400`, `1e7` or `1.28B`, or return None if it is not whole."""
    found = _COUNT.fullmatch(text.strip().lower())
    # To some readers, `100.000` is a hundred thousand.
    if not found or len(text) > 50 or re.fullmatch(r".*\.\d{3}", found[0]):
        return None
    count = Fraction(found[1].replace(",", "")) * _MULTIPLES[found[2]]
    return int(count) if count.denominator == 1 else None


def _checked_item(declared: Declared, value: Any) -> Any:
    def refuse(expected: str) -> InputError:
        return InputError(f"{declared.label} must be {expected}, not {quote(value)}.")

    if declared.choices:
        if value not in declared.choices:
            raise refuse("one of " + ", ".join(map(str, declared.choices)))
        return value
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    kind, spec = declared.item_type, declared.spec
    if spec.path is PathUse.CODE and callable(value):
        return value
    accepted, description = _ACCEPTED[kind]
    if spec.is_count and isinstance(value, str):
        if (count := _parse_count(value)) is None:
            raise refuse("a whole number, such as 102400, 10M or 1.28B")
        value = count
    if not isinstance(value, accepted) or isinstance(value, bool) != (kind is bool):
        raise refuse(description)
    value = kind(value)
    if kind is float and not math.isfinite(value):
        raise refuse("finite")
    if spec.minimum is not None and value < spec.minimum:
        raise refuse(f"at least {spec.minimum:,}")
    if spec.maximum is not None and value > spec.maximum:
        raise refuse(f"at most {spec.maximum:,}")
    return value
