"""Which of a command's paths travel with a job, and what they are called on the cluster."""

import json
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from equipoise.core.errors import InputError, quote
from equipoise.core.files.storage import absolute, is_remote
from equipoise.core.files.text import read_toml
from equipoise.core.jobs.bundle import Bundle
from equipoise.core.options import Options, PathUse, Spec, declarations, flag

log = logging.getLogger("equipoise")

_READ_BY_NODES = (PathUse.DATA, PathUse.DATA_OR_NAME)

Values = dict[str, Any]


@dataclass(frozen=True)
class Shipment:
    """What is sent to a cluster. `values` are the options as the job must get them."""

    values: Values
    bundle: Bundle
    #: A folder of the bundle and the place to copy it to before the command starts.
    shared: tuple[str, str] | None


def ship(values: Values, *options: type[Options]) -> Shipment:
    """Bundle the local inputs among a command's options, and refuse outputs that would be lost.

    `options` are the classes that declare the values, and so say which of them are paths.
    A relative path is on this machine, and a URL or an absolute path on the cluster. The exception
    is what only the driver reads: that is taken from here whenever it is here.
    """
    specs, bundle = _specs(options), Bundle()
    # The TOML files among the values, such as a study, whose keys may name paths in their turn.
    nested = {
        name: (read_toml(values[name]), _specs(spec.keys_from))
        for name, spec in specs.items()
        if spec.keys_from and name in values and _is_file_here(values[name])
    }
    data = [path for each in [(values, specs), *nested.values()] for path in _local_data(*each)]
    places, shared = _place(data, bundle, values.get("out"))

    def relocate(name: str, use: PathUse, text: str) -> str:
        if use is PathUse.DRIVER_INPUT and os.path.isdir(absolute(text)):
            folder, (own,) = bundle.add_data([Path(absolute(text))])
            return f"{folder}/{own}"
        if use is PathUse.DRIVER_INPUT and _is_file_here(text):
            return bundle.add_file(Path(absolute(text)))
        file, _, defined = text.rpartition(":")
        if use is PathUse.CODE and file.endswith(".py") and _is_file_here(file):
            return f"{bundle.add_file(Path(absolute(file)))}:{defined}"
        column, _, target = text.partition("=")
        if use is PathUse.DRIVER_INPUT_AFTER_EQUALS and os.path.isfile(absolute(target)):
            return f"{column}={bundle.add_file(Path(absolute(target)))}"
        return places.get(text, text) if use in _READ_BY_NODES else text

    values = _map_paths(values, specs, relocate)
    for name, (document, its_specs) in nested.items():
        values[name] = f"{name}.toml"
        bundle.files[values[name]] = _toml(_map_paths(document, its_specs, relocate)).encode()
    return Shipment(values, bundle, shared)


def _specs(options: Sequence[type[Options]]) -> dict[str, Spec]:
    return {each.name: each.spec for own in options for each in declarations(own)}


def _local_data(values: Values, specs: dict[str, Spec]) -> list[str]:
    """List the data on this machine that the nodes will need."""
    found = []

    def note(name: str, use: PathUse, text: str) -> str:
        if use is PathUse.OUTPUT and not (is_remote(text) or text.startswith(("/", "~"))):
            raise InputError(
                f"{flag(name)} {quote(text)} would vanish with the job's temporary folder. "
                "Give a URL, or an absolute path that all nodes mount."
            )
        if use in _READ_BY_NODES and _is_relative(text):
            if os.path.exists(text):
                found.append(text)
            elif use is PathUse.DATA:
                raise _not_here(text)
        return text

    _map_paths(values, specs, note)
    return found


def _place(
    data: list[str], bundle: Bundle, out: str | None
) -> tuple[dict[str, str], tuple[str, str] | None]:
    """The job's folder differs between nodes and between jobs, so data moves beside the output."""
    if not data:
        return {}, None
    folder, names = bundle.add_data([Path(absolute(text)) for text in data])
    home, shared = folder, None
    if out is not None:
        if "/" not in (out := out.rstrip("/")).split("://")[-1]:
            raise InputError(f"Local data is kept beside --out, so give a folder within {out}/.")
        home = f"{out}.inputs/{Path(folder).name}"
        shared = folder, home
        log.info("Local data will be copied to %s", home)
    return {text: f"{home}/{name}" for text, name in zip(data, names, strict=True)}, shared


def _is_file_here(text: str) -> bool:
    if not is_remote(text) and os.path.isfile(absolute(text)):
        return True
    if _is_relative(text):
        raise _not_here(text)
    return False


def _is_relative(text: str) -> bool:
    """A study's `${NAME}/…` is not: it is expanded on the cluster."""
    return not (is_remote(text) or text.startswith(("/", "~", "${")))


def _not_here(text: str) -> InputError:
    return InputError(
        f"{text}: no such file here. A relative path is sent from this machine, and cannot be a "
        "pattern; name what is on the cluster by URL or absolute path."
    )


def _map_paths(
    values: Values, specs: dict[str, Spec], change: Callable[[str, PathUse, str], str]
) -> Values:
    """Copy the values, replacing each path by `change(option's name, use, path)`."""

    def copy(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return _map_paths(value, specs, change)
        if isinstance(value, list):
            return [copy(name, each) for each in value]
        spec = specs.get(name)
        if spec and spec.path and isinstance(value, str) and value not in spec.words:
            return change(name, spec.path, value)
        return value

    return {key: copy(key.replace("-", "_"), value) for key, value in values.items()}


def _toml(document: Values) -> str:
    def pairs(table: Values) -> list[str]:
        return [f"{inline(key)} = {inline(value)}" for key, value in table.items()]

    def inline(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(pairs(value)) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(inline, value)) + "]"
        if isinstance(value, str | bool):
            return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
        return str(value)

    return "\n".join(pairs(document)) + "\n"
