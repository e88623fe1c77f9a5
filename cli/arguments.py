"""Another command's arguments as options and back, so that `submit` can check and change them."""

from collections.abc import Mapping, Sequence
from typing import Any

import typer

from equipoise.cli.command import COMMANDS, PlainHelp, action, command, options_of
from equipoise.cli.output import Summary
from equipoise.core.errors import InputError, quote
from equipoise.core.options import Options, declarations, flag


class _Parsed(Exception):  # noqa: N818
    """Carries the options out of Typer, which would otherwise go on to print a summary."""


def parse(arguments: Sequence[str]) -> tuple[str, Options]:
    """A command's name, and the options that it would run with, its --config file included."""
    name, *rest = arguments[1:] if arguments[0] == "equipoise" and arguments[1:] else arguments
    if name not in (allowed := [each for each in COMMANDS if each not in ("submit", "job")]):
        raise InputError(f"{quote(name)} cannot be submitted. Use one of {', '.join(allowed)}.")

    def capture(config: Options) -> Summary:
        raise _Parsed(config)

    capture.__annotations__["config"] = options_of(action(name))
    capture.__doc__ = action(name).__doc__
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command(cls=PlainHelp)(command(capture))
    try:
        typer.main.get_command(app)(rest, prog_name=f"equipoise {name}")
    except _Parsed as parsed:
        return name, parsed.args[0]
    raise AssertionError("Typer exits unless it reaches the command.")


def spell(options: type[Options], values: Mapping[str, Any]) -> list[str]:
    """The arguments that give `values`. A value can start with a dash and stay a value."""
    flags: list[str] = []
    positional: list[str] = []
    for each in declarations(options):
        items = list(values[each.name]) if each.repeated else [values[each.name]]
        if each.spec.positional:
            positional += [str(item) for item in items if item is not None]
        elif each.default == (tuple(items) if each.repeated else items[0]):
            continue
        elif each.item_type is bool:
            flags.append(each.label if items[0] else flag(f"no_{each.name}"))
        else:
            flags += [f"{each.label}={item}" for item in items]
    if any(text.startswith("-") for text in positional):
        return [*flags, "--", *positional]
    return [*positional, *flags]
