"""The page of options, made from their declarations. `make docs` writes it."""

import inspect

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

`make docs` writes this page from the declarations that the flags come from.

Every command also takes `--json`, which prints its summary as JSON, and `--config FILE.toml`, which
holds the same options by name (`shard-size = 5000`, `pool = ["a", "b"]`). Flags win over the file,
and paths in it are read as they would be on the command line. Progress goes to standard error. The
exit status is 0 when done, 2 for bad input or usage, and 1 for anything else.
"""


def reference() -> str:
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
    print(reference(), end="")
