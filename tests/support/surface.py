"""The public surface as JSON. At a release, store it:

python tests/support/surface.py > tests/fixtures/surface.json
"""

import dataclasses
import inspect
import json
from importlib import import_module

import typer

from equipoise.cli.app import COMMANDS, build_app

PACKAGES = ["pipeline", "pipeline.balancing", "training", "eval"]
# Classes that users never import, and get from the functions that they do.
RESULTS = {
    "training.features": "Features",
    "training.model": "SavedModel ClipModel",
    "eval.study.job": "Comparison",
    "pipeline.scoring.job": "Scores",
}


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """Each public method's parameters, and None for a field or property."""
    ours = [each for each in cls.__mro__ if each.__module__.startswith("equipoise.")]
    found = {name: value for each in reversed(ours) for name, value in vars(each).items()}
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(each.name for each in dataclasses.fields(cls))
    return {
        name: parameters(value) if inspect.isfunction(value) else None
        for name, value in sorted(found.items())
        if not name.startswith("_")
    }


def names():
    found = {}
    for package in PACKAGES:
        module = import_module(f"equipoise.{package}")
        for name in module.__all__:
            value = getattr(module, name)
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[f"{package}.{name}"] = None if is_error else parameters(value)
            if inspect.isclass(value):
                found |= {f"{package}.{name}.{own}": each for own, each in members(value).items()}
    for module, classes in RESULTS.items():
        for name in classes.split():
            cls = getattr(import_module(f"equipoise.{module}"), name)
            found |= {f"{name}.{own}": each for own, each in members(cls).items()}
    return found


def flags():
    """By command: each flag or place of an argument, with its choices and whether it repeats."""
    found = {}
    for name, command in typer.main.get_command(build_app(COMMANDS)).commands.items():
        places = (f"argument {place}" for place in range(len(command.params)))
        for each in command.params:
            is_flag = each.param_type_name == "option"
            for spelling in [*each.opts, *each.secondary_opts] if is_flag else [next(places)]:
                found[f"{name} {spelling}"] = {
                    "takes_value": not (is_flag and each.is_flag),
                    "repeats": each.multiple or each.nargs < 0,
                    "choices": each.metavar.split("|") if "|" in (each.metavar or "") else [],
                }
    return found


if __name__ == "__main__":
    entries = {**names(), **flags()}.items()
    print("{", ",\n".join(json.dumps(dict([each]))[1:-1] for each in entries), "}", sep="\n")
