"""Import directions, and what gets installed."""

import ast
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = ["pipeline", "training", "eval", "cli"]
TORCH = ["torch", "torchvision", "open_clip", "timm", "transformers", "safetensors"]
RUNNING = ["ray", "equipoise.pipeline.runtime", "equipoise.pipeline.stages"]
FILES = ["fsspec", "equipoise.pipeline.formats"]
FORBIDDEN = {
    "pipeline": [*TORCH, "equipoise.training", "equipoise.eval", "equipoise.cli"],
    "pipeline/balancing": [*RUNNING, *FILES, "equipoise.pipeline.matching"],
    "pipeline/matching": [*RUNNING, *FILES, "equipoise.pipeline.balancing"],
    "pipeline/formats": [*RUNNING, "equipoise.pipeline.balancing", "equipoise.pipeline.matching"],
    "pipeline/stages": ["ray", "equipoise.pipeline.report"],
    "training": ["equipoise.eval", "equipoise.cli"],
    "eval": ["equipoise.cli"],
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which would slip past this test"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_point_one_way(folder):
    banned = tuple(f"{name}." for name in FORBIDDEN[folder])
    found = [(path, name) for path in (ROOT / folder).rglob("*.py") for name in imports(path)]
    assert found
    assert [(path, name) for path, name in found if f"{name}.".startswith(banned)] == []


def test_every_package_is_listed_for_installation():
    folders = {path.parent for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {
        ".".join(["equipoise", *each.relative_to(ROOT).parts]) for each in folders
    }
