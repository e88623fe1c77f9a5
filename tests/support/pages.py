"""Follows a page of the manual as a reader would, in the current folder.

A `python` block is executed, and each line of an `sh` block runs `equipoise` or `python SCRIPT`.
A comment on the line above a block changes that:

    <!-- not run: REASON -->   The block is passed over.
    <!-- file: NAME -->        The block is saved under this name.
    <!-- output -->            The block must be what the `sh` block before it printed.
"""

import io
import re
import runpy
import shlex
from contextlib import redirect_stdout
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"(?ms)^(?:<!-- ([^\n]+) -->\n)?```(python|sh|text)\n(.*?)^```")
_NUMBER = re.compile(r"(?<![\w@.])-?\d[\d,]*(?:\.\d+)?(?!\w)")


def examples(text):
    """The comment, language and content of each block that is run, saved or checked."""
    return [
        (mark, kind, code)
        for mark, kind, code in _BLOCK.findall(text)
        if not mark.startswith("not run: ") and (mark or kind != "text")
    ]


def section(page, heading):
    """The text under one second-level heading."""
    return page.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


def commands(code):
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines())
    return list(filter(None, lines))


def follow(text, cli):
    """Runs the examples in `text`, and returns all that its commands printed."""
    names, printed = {}, []
    for mark, kind, code in examples(text):
        if mark.startswith("file: "):
            Path(mark.removeprefix("file: ")).write_text(code)
        elif mark == "output":
            assert_shows(code, printed[-1])
        elif kind == "sh":
            printed.append("".join(_run(command, cli) for command in commands(code)))
        else:
            exec(compile(code, "<example>", "exec"), names)
    return "".join(printed)


def _run(command, cli):
    program, *arguments = command
    if program == "python":
        (script,) = arguments
        with redirect_stdout(io.StringIO()) as out:
            runpy.run_path(script, run_name="__main__")
        return out.getvalue()
    assert program == "equipoise", command
    outcome = cli(*arguments)
    assert outcome.status == 0, outcome.err
    return outcome.out.replace(f"{Path.cwd()}/", "")


def assert_shows(shown, printed):
    """The words must be the same. Numbers may move as they do between processors."""

    def words(text):
        return _NUMBER.sub("#", re.sub(r"revision \w+", "revision", text)).split()

    def numbers(text):
        found = _NUMBER.findall(re.sub(r"revision \w+", "revision", text))
        return [float(each.replace(",", "")) for each in found]

    assert words(shown) == words(printed), printed
    assert numbers(shown) == pytest.approx(numbers(printed), rel=0.03, abs=0.02), printed
