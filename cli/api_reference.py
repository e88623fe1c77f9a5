"""The Python reference, made from the signatures and docstrings of the exported names.

It reads the source instead of importing it. So it needs no torch, and shows each annotation as it
was written, which does not vary between versions of Python.
"""

import ast
import re
import textwrap
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from equipoise.cli.command import COMMANDS, action, options_of

PACKAGES = [
    "equipoise.pipeline",
    "equipoise.training",
    "equipoise.eval",
    "equipoise.pipeline.balancing",
]

Definition = ast.FunctionDef | ast.ClassDef

_INTRODUCTION = """\
# Python reference

This page describes every name that Equipoise exports. `make docs` generates it from the docstrings.
Names that are not listed here are internal, and may change.

The main commands are also functions. Each takes one config object, whose fields are the command's
[options](options.md) with `_` in place of `-`:

```python
from equipoise.pipeline import CurateConfig, curate

# Without scores, this balances the pool by the keywords of its captions.
run = curate(CurateConfig(pool="pool", size=200, max_repeats=3, out="small-run"))
print(run.counts["written"], run.shards, run.manifest["warnings"])
```

Fields are given by keyword. A path may be a string or a `pathlib.Path`, and an option that may be
repeated takes a list or a single value. A config is checked when it is built, and raises
[`InputError`](#class-inputerror) for a bad value. Progress messages go to the logger `equipoise`.
"""
# The headings of Google-style docstrings. The first three are followed by `name: text` entries.
_SECTION = re.compile(r"(?m)^(Args|Attributes|Raises|Returns):\n((?:    .*\n?)+)")
_WIDTH = 100


def api_reference() -> str:
    """Write the page. Raises `ValueError` for a public name that has no docstring."""
    shown: set[Definition] = set()
    contents, sections = ["| package | names |\n|---|---|"], []
    for package in PACKAGES:
        exported = _imports(package)
        definitions = list(dict.fromkeys(_with_results(exported)))
        links = ", ".join(_link(each) for each in definitions if each.name in exported)
        contents.append(f"| `{package}` | {links} |")
        sections += [f"## `{package}`", _text(_parse(package), package)]
        for definition in definitions:
            if definition not in shown:
                shown.add(definition)
                sections += _entry(definition, is_exported=definition.name in exported)
    return "\n\n".join([_INTRODUCTION.strip(), "\n".join(contents), *sections]) + "\n"


@cache
def _parse(module: str) -> ast.Module:
    spec = find_spec(module)
    assert spec, module
    return ast.parse(Path(str(spec.origin)).read_bytes())


def _imports(package: str) -> dict[str, str]:
    """Map each name that a package exports to the module that defines it."""
    (block,) = (each for each in _parse(package).body if isinstance(each, ast.If))
    return _imported(block.body)


def _imported(body: list[ast.stmt]) -> dict[str, str]:
    imports = [each for each in body if isinstance(each, ast.ImportFrom)]
    return {alias.name: str(each.module) for each in imports for alias in each.names}


def _find(name: str, module: str) -> Definition | None:
    """Find the function or class of ours that a name stands for in a module."""
    body = _parse(module).body
    if (home := _imported(body).get(name, "")).startswith("equipoise."):
        return _find(name, home)
    return next((each for each in body if isinstance(each, Definition) and each.name == name), None)


def _with_results(exported: dict[str, str]) -> Iterator[Definition]:
    """Yield each exported definition, and after a function the classes of ours that it returns."""
    for name, module in exported.items():
        definition = _find(name, module)
        assert definition, name
        yield definition
        if isinstance(definition, ast.FunctionDef) and definition.returns:
            names = re.findall(r"\w+", ast.unparse(definition.returns))
            yield from filter(None, (_find(each, module) for each in names))


def _kind(definition: Definition) -> str:
    """Mark a class as one, so that `Estimate` and `estimate` get different anchors."""
    return "class " if isinstance(definition, ast.ClassDef) else ""


def _link(definition: Definition) -> str:
    anchor = (_kind(definition) + definition.name).lower().replace(" ", "-")
    return f"[`{definition.name}`](#{anchor})"


def _entry(definition: Definition, *, is_exported: bool) -> Iterator[str]:
    name = definition.name
    yield f"### {_kind(definition)}`{name}`"
    if isinstance(definition, ast.FunctionDef):
        yield from (_signature(name, definition), _text(definition, name))
        return
    methods = {each.name: each for each in definition.body if isinstance(each, ast.FunctionDef)}
    if is_exported and "__init__" in methods:
        yield _signature(name, methods["__init__"])
    yield _text(definition, name)
    for command in COMMANDS:
        if options_of(action(command)).__name__ == name:
            link = f"[`equipoise {command}`](options.md#equipoise-{command})"
            yield f"Its fields are the options of {link}."
    for own, method in methods.items():
        decorators = set(map(ast.unparse, method.decorator_list))
        # A config's methods and another class's constructors serve the jobs, not their callers.
        if own.startswith("_") or name.endswith("Config") or "classmethod" in decorators:
            continue
        yield f"#### `{name}.{own}`"
        yield _signature(own, method, is_property="property" in decorators)
        yield _text(method, f"{name}.{own}")


def _signature(name: str, function: ast.FunctionDef, *, is_property: bool = False) -> str:
    """Show a signature in a block of code. It is marked `py`, since it is no example to run."""
    returns = ast.unparse(function.returns).strip("'") if function.returns else "None"
    if is_property:
        return f"```py\n{name}: {returns}\n```"
    parameters = list(_parameters(function.args))
    result = "" if function.name == "__init__" else f" -> {returns}"
    line = f"{name}({', '.join(parameters)}){result}"
    if len(line) > _WIDTH:
        line = "\n".join([f"{name}(", *(f"    {each}," for each in parameters), f"){result}"])
    return f"```py\n{line}\n```"


def _parameters(arguments: ast.arguments) -> Iterator[str]:
    def spell(parameter: ast.arg, default: ast.expr | None) -> str:
        return ast.unparse(parameter) + (f" = {ast.unparse(default)}" if default else "")

    required = [None] * (len(arguments.args) - len(arguments.defaults))
    for parameter, default in zip(arguments.args, [*required, *arguments.defaults], strict=True):
        if parameter.arg != "self":
            yield spell(parameter, default)
    if arguments.kwonlyargs:
        yield "*"
        yield from map(spell, arguments.kwonlyargs, arguments.kw_defaults)


def _text(node: Definition | ast.Module, name: str) -> str:
    """Convert a docstring to Markdown."""
    if not (docstring := ast.get_docstring(node)):
        raise ValueError(f"{name} is public, so it needs a docstring.")
    return _SECTION.sub(_section, docstring).strip()


def _section(found: re.Match[str]) -> str:
    heading, body = found[1].replace("Args", "Arguments"), textwrap.dedent(found[2])
    if heading != "Returns":
        body = re.sub(r"(?m)^(\w+):", r"- `\1`:", body).replace("\n    ", "\n  ")
    return f"**{heading}**\n\n{body}"
