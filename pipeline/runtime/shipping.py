"""Which of a command's paths travel with a job, and what they are called on the cluster."""

import json
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from equipoise.pipeline.errors import InputError, quote
from equipoise.pipeline.formats.storage import is_remote
from equipoise.pipeline.formats.text import read_toml
from equipoise.pipeline.options import flag
from equipoise.pipeline.runtime.bundle import Bundle

log = logging.getLogger("equipoise")

# What a path is for follows from the name of its option, in a command and in a study file alike.
WRITTEN = {"out", "cache"}
READ_BY_DRIVER = {"keywords", "target"}
READ_BY_NODES = {"pool", "exclude", "shards", "source", "run", "model", "dataset"}
_MAY_BE_A_NAME = {"model", "dataset"}
_STUDY = "study"

Values = dict[str, Any]


@dataclass(frozen=True)
class Shipment:
    """`values` are the options as the job must get them."""

    values: Values
    bundle: Bundle
    #: A folder of the bundle and the place to copy it to before the command starts.
    shared: tuple[str, str] | None


def ship(values: Values) -> Shipment:
    """Bundle the local inputs among a command's options, and refuse outputs that would be lost.

    A relative path is on this machine, and a URL or an absolute path on the cluster. The exception
    is a file that only the driver reads: that is taken from here whenever it is here.
    """
    bundle = Bundle()
    study = _local_file(values[_STUDY], Path()) if _STUDY in values else None
    documents = [(values, Path()), *([(read_toml(str(study)), study.parent)] if study else [])]

    data = [path for document, base in documents for path in _local_data(document, base)]
    places, shared = _place(data, bundle, values.get("out"))

    def relocate(name: str, text: str, base: Path) -> str:
        if name in READ_BY_DRIVER and (file := _local_file(text, base)):
            return bundle.add_file(file)
        is_data = name in READ_BY_NODES and _is_relative(text)
        return places.get(_resolved(text, base), text) if is_data else text

    moved = [_map_text(document, base, relocate) for document, base in documents]
    if study:
        # At the top, so that paths relative to the study and to the working folder agree.
        bundle.files["study.toml"] = _toml(moved[1]).encode()
        moved[0][_STUDY] = "study.toml"
    return Shipment(moved[0], bundle, shared)


def _local_data(document: Values, base: Path) -> list[Path]:
    found = []

    def note(name: str, text: str, base: Path) -> str:
        if name in WRITTEN and _is_relative(text):
            raise InputError(
                f"{flag(name)} {quote(text)} would vanish with the job's temporary folder. "
                "Give a URL, or an absolute path that all nodes mount."
            )
        if name in READ_BY_NODES and _is_relative(text):
            if os.path.exists(path := _resolved(text, base)):
                found.append(path)
            elif name not in _MAY_BE_A_NAME:
                raise _not_here(text)
        return text

    _map_text(document, base, note)
    return found


def _place(
    data: list[Path], bundle: Bundle, out: str | None
) -> tuple[dict[Path, str], tuple[str, str] | None]:
    """The job's folder differs between nodes and between jobs, so data moves beside the output."""
    if not data:
        return {}, None
    folder, names = bundle.add_data(data)
    if out is None:
        return {path: f"{folder}/{name}" for path, name in names.items()}, None
    if "/" not in (out := out.rstrip("/")).split("://")[-1]:
        raise InputError(f"Local data is kept beside --out, so give a folder within {out}/.")
    home = f"{out}.inputs/{Path(folder).name}"
    log.info("Local data will be copied to %s", home)
    return {path: f"{home}/{name}" for path, name in names.items()}, (folder, home)


def _local_file(text: str, base: Path) -> Path | None:
    if not is_remote(text) and os.path.isfile(path := _resolved(text, base)):
        return path
    if _is_relative(text):
        raise _not_here(text)
    return None


def _is_relative(text: str) -> bool:
    return not (is_remote(text) or text.startswith(("/", "~")))


def _resolved(text: str, base: Path) -> Path:
    return Path(os.path.abspath(base / os.path.expanduser(text)))


def _not_here(text: str) -> InputError:
    return InputError(
        f"{text}: no such file here. A relative path is sent from this machine, and cannot be a "
        "pattern; name what is on the cluster by URL or absolute path."
    )


def _map_text(
    value: Any, base: Path, change: Callable[[str, str, Path], str], name: str = ""
) -> Any:
    """A copy in which `change` has seen every string, with the name of the option that holds it."""
    if isinstance(value, dict):
        return {key: _map_text(each, base, change, key) for key, each in value.items()}
    if isinstance(value, list):
        return [_map_text(each, base, change, name) for each in value]
    return change(name, value, base) if isinstance(value, str) else value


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
