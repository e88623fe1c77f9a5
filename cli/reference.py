"""Writes the generated pages for `make docs`: the options, and the Python reference."""

import inspect
import sys
from pathlib import Path

from equipoise.cli.api_reference import api_reference
from equipoise.cli.command import (
    COMMANDS,
    action,
    metavar,
    options_of,
    own_first,
    shown_default,
    spellings,
)
from equipoise.core.options import Declared

_INTRODUCTION = """\
# Options

This page lists every command with its options, as `equipoise COMMAND --help` does. `make docs`
generates it from the code. A *pool* is the set of image-caption pairs that a command reads. "The
paper" is *The Benefits of Balance* (Liu, Mehta, Pal and Harchaoui, NeurIPS 2024).

Every command also takes these two options:

- `--json` prints the command's summary as JSON.
- `--config FILE.toml` reads options from a file, with lines such as `shard-size = 5000` or
  `pool = ["a", "b"]`. Flags on the command line override the file. Relative paths in the file start
  from the current folder.

Progress is printed to standard error. The exit status is 0 on success, 2 for bad input or usage,
and 1 for any other failure.
"""


def reference() -> str:
    """Write the page of options, from their declarations."""
    return "\n".join([_INTRODUCTION, *map(_section, COMMANDS)])


def _section(name: str) -> str:
    purpose = (inspect.getdoc(action(name)) or "").replace("\b\n", "")
    rows = "".join(map(_row, own_first(options_of(action(name)))))
    header = "| option | default | meaning |\n|---|---|---|"
    return f"## `equipoise {name}`\n\n{purpose}\n\n{header}\n{rows}"


def _row(declared: Declared) -> str:
    if declared.spec.positional:
        usage = declared.label + "..." * declared.repeated
    else:
        usage = " ".join(filter(None, [spellings(declared), metavar(declared)]))
    cells = [f"`{usage}`", shown_default(declared), declared.spec.help]
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |\n"


if __name__ == "__main__":
    for page, text in {"options.md": reference(), "api.md": api_reference()}.items():
        Path(sys.argv[1], page).write_text(text, encoding="utf-8")
