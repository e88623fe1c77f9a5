"""Turns a function of one `Options` object into a command with flags, --config and --json."""

import inspect
import json
from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any, get_type_hints

import typer
from typer.core import TyperArgument, TyperCommand

from equipoise.cli.output import Summary, printable
from equipoise.core.errors import InputError, quote
from equipoise.core.options import Declared, Options, declarations, flag

Action = Callable[[Any], Summary]

# Each is a module of this package with a function `run(config)`, whose docstring is its help.
COMMANDS = [
    *("demo", "score", "keywords", "curate", "inspect", "sweep"),
    *("embed", "train", "eval", "compare", "simulate"),
    *("submit", "job"),
]

_CONFIG = typer.Option(
    "--config",
    metavar="FILE.toml",
    help="Read options from this TOML file. Flags on the command line override it.",
)
_JSON = typer.Option("--json", help="Print the summary as JSON.")


class PlainHelp(TyperCommand):
    """Typer would follow each argument with its Python type."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = {}
        for each in self.get_params(ctx):
            if isinstance(each, TyperArgument):
                sections.setdefault("Arguments", []).append((each.metavar, each.help))
            else:
                sections.setdefault("Options", []).append(each.get_help_record(ctx))
        for title, rows in sorted(sections.items()):
            with formatter.section(title):
                formatter.write_dl(rows)


def action(name: str) -> Action:
    run: Action = import_module(f"equipoise.cli.{name}").run
    return run


def options_of(action: Action) -> type[Options]:
    options: type[Options] = get_type_hints(action)["config"]
    return options


def own_first(options: type[Options]) -> list[Declared]:
    """The order for help: a command's own options, then those that it inherits."""
    own = {name: place for place, name in enumerate(options.__annotations__)}
    return sorted(declarations(options), key=lambda each: own.get(each.name, len(own)))


def command(action: Action) -> Callable[..., None]:
    """The function that Typer calls: its signature has one parameter per declared option."""
    options = options_of(action)
    declared = declarations(options)

    def run(config_file: str | None, as_json: bool, **flags: Any) -> None:
        values = _read_config(config_file, declared) if config_file else {}
        for each in declared:
            if (given := flags[each.name]) not in (None, [], ()):
                values[each.name] = _split_commas(each, given) if _takes_commas(each) else given
            elif each.required and each.name not in values:
                raise InputError(f"{each.label} is required. See --help.")
        summary = action(options(**values))
        print(json.dumps(summary.data, indent=1) if as_json else printable(summary.text))
        if summary.status:
            raise typer.Exit(summary.status)

    parameters = [_parameter(each.name, _annotation(each)) for each in own_first(options)]
    parameters.append(_parameter("config_file", Annotated[str | None, _CONFIG]))
    parameters.append(_parameter("as_json", Annotated[bool, _JSON], False))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    run.__doc__ = action.__doc__
    return run


def _parameter(name: str, annotation: Any, default: Any = None) -> inspect.Parameter:
    # None stands for "not given", which lets the config file and then the field decide.
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, annotation=annotation, default=default)


def _takes_commas(declared: Declared) -> bool:
    """Lists of numbers and of choices do; a path may hold a comma."""
    return declared.repeated and declared.item_type is not str


def _split_commas(declared: Declared, given: list[str]) -> list[Any]:
    convert = str.strip if declared.choices else declared.item_type
    try:
        return [convert(part) for text in given for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{declared.label} takes numbers separated by commas, not {quote(' '.join(given))}."
        ) from None


def shown_default(declared: Declared) -> str:
    if declared.required:
        return "required"
    if declared.default is None or declared.default is False or declared.default == ():
        return ""
    values = declared.default if declared.repeated else [declared.default]
    return ",".join(map(str, values))


def metavar(declared: Declared) -> str | None:
    return "|".join(map(str, declared.choices)) or declared.spec.metavar


def spellings(declared: Declared) -> str:
    """A switch that is not simply off by default needs both of its flags."""
    if declared.item_type is bool and declared.default is not False:
        return f"{declared.label}/{flag('no_' + declared.name)}"
    return declared.label


def _annotation(declared: Declared) -> Any:
    is_text = declared.choices or declared.spec.is_count or _takes_commas(declared)
    item: Any = str if is_text else declared.item_type
    hint: Any = list[item] if declared.repeated else item
    default = shown_default(declared)
    note = f" [{default if declared.required else 'default: ' + default}]" if default else ""
    shown: dict[str, Any] = {
        "help": declared.spec.help + note,
        "metavar": metavar(declared),
        "show_default": False,
    }
    if declared.spec.positional:
        shown["metavar"] = shown["metavar"] or declared.label
        return Annotated[hint | None, typer.Argument(**shown)]
    return Annotated[hint | None, typer.Option(spellings(declared), **shown)]


def _read_config(path: str, declared: tuple[Declared, ...]) -> dict[str, Any]:
    from equipoise.core.files.text import read_toml

    values = {name.replace("-", "_"): value for name, value in read_toml(path).items()}
    if unknown := values.keys() - {each.name for each in declared}:
        raise InputError(f"{path}: {quote(min(unknown))} is not an option of this command.")
    return values
