"""Which of a command's paths travel with a job, and what they are called on the cluster."""

import json
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from equipoise.core.errors import InputError, quote
from equipoise.core.files.storage import absolute, is_remote
from equipoise.core.files.text import read_toml
from equipoise.core.jobs.bundle import Bundle
from equipoise.core.options import flag

log = logging.getLogger("equipoise")

# What a path is for follows from the name of its option, in a command and in a study file alike.
_WRITTEN = {"out", "cache"}
_READ_BY_DRIVER = {"keywords", "target", "include", "wordnet"}
_PATH_OR_NAME = {"model", "dataset", "datasets", "probe_datasets"}
_READ_BY_NODES = {
    "pool",
    "image_root",
    "exclude",
    "exclude_near",
    "shards",
    "source",
    "run",
    "join",
    "scores",
    *_PATH_OR_NAME,
}
# A study's word for the list that is built from the pool.
_BUILT = "built"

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
    is what only the driver reads: that is taken from here whenever it is here.
    """
    has_study = "study" in values and _is_file_here(values["study"])
    study = read_toml(values["study"]) if has_study else {}
    bundle = Bundle()
    places, shared = _place(_local_data([values, study]), bundle, values.get("out"))

    def relocate(name: str, text: str) -> str:
        if name == "keywords" and has_study and text == _BUILT:
            return text
        if name in _READ_BY_DRIVER and os.path.isdir(absolute(text)):
            folder, (own,) = bundle.add_data([Path(absolute(text))])
            return f"{folder}/{own}"
        if name in _READ_BY_DRIVER and _is_file_here(text):
            return bundle.add_file(Path(absolute(text)))
        column, _, target = text.partition("=")
        if name == "balance_on" and os.path.isfile(absolute(target)):
            return f"{column}={bundle.add_file(Path(absolute(target)))}"
        return places.get(text, text) if name in _READ_BY_NODES else text

    values, study = _map_text([values, study], relocate)
    if has_study:
        values["study"] = "study.toml"
        bundle.files["study.toml"] = _toml(study).encode()
    return Shipment(values, bundle, shared)


def _local_data(documents: list[Values]) -> list[str]:
    found = []

    def note(name: str, text: str) -> str:
        if name in _WRITTEN and not (is_remote(text) or text.startswith(("/", "~"))):
            raise InputError(
                f"{flag(name)} {quote(text)} would vanish with the job's temporary folder. "
                "Give a URL, or an absolute path that all nodes mount."
            )
        if name in _READ_BY_NODES and _is_relative(text):
            if os.path.exists(text):
                found.append(text)
            elif name not in _PATH_OR_NAME:
                raise _not_here(text)
        return text

    _map_text(documents, note)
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


def _map_text(value: Any, change: Callable[[str, str], str], name: str = "") -> Any:
    """A copy in which `change` has seen every string, with the name of the option that holds it."""
    if isinstance(value, dict):
        return {key: _map_text(each, change, key.replace("-", "_")) for key, each in value.items()}
    if isinstance(value, list):
        return [_map_text(each, change, name) for each in value]
    return change(name, value) if isinstance(value, str) else value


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
