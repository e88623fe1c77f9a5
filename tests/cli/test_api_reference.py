import ast
import re
from pathlib import Path

import pytest

from equipoise.cli import api_reference as generator

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/api.md"


def test_the_page_is_current_and_every_public_name_has_a_docstring():
    assert PAGE.read_text() == generator.api_reference(), "run `make docs`"


def test_every_package_that_exports_names_has_them_all_on_the_page():
    headings = set(re.findall(r"(?m)^#+ (?:class )?`(.+)`", PAGE.read_text()))
    layers = ["core", "pipeline", "training", "eval", "cli"]
    inits = [path.read_text() for each in layers for path in (ROOT / each).rglob("__init__.py")]
    exported = {name for text in inits for name in re.findall(r"import (\w+) as \1\b", text)}
    assert {"curate", "balance"} < exported <= headings
    assert {"Features.vectors", "ClipModel.encode_image", "Comparison"} <= headings


def entry(source):
    return "\n\n".join(generator._entry(ast.parse(source).body[0], is_exported=True))


@pytest.mark.parametrize(
    ("source", "name"),
    [("def f(): ...", "f"), ("class A: ...", "A"), ("class A:\n 'Is.'\n def m(self): ...", "A.m")],
)
def test_a_public_name_without_a_docstring_is_refused(source, name):
    with pytest.raises(ValueError, match=f"^{name} is public"):
        entry(source)


def test_a_docstrings_sections_become_lists():
    source = '''def f(a: int, b: int = 1, *, c: bool) -> int:
    """Add.

    Args:
        a: The first,
            of two: small.

    Returns:
        Sum: of both.
    """'''
    assert entry(source).split("\n\n")[1:] == [
        "```py\nf(a: int, b: int = 1, *, c: bool) -> int\n```",
        *["Add.", "**Arguments**", "- `a`: The first,\n  of two: small."],
        *["**Returns**", "Sum: of both."],
    ]
