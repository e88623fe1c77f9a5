"""Import directions, and what gets installed."""

import ast
import graphlib
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = ["core", "pipeline", "training", "eval", "cli"]
TORCH = ["torch", "torchvision", "open_clip", "timm", "transformers", "safetensors"]
RUNNING = ["equipoise.core.execution", "equipoise.pipeline.stages"]
FILES = ["fsspec", "equipoise.core.files", "equipoise.pipeline.formats"]
ABOVE = {
    layer: [f"equipoise.{each}" for each in LAYERS[place + 1 :]]
    for place, layer in enumerate(LAYERS)
}
FORBIDDEN = {
    "core": [*TORCH, *ABOVE["core"]],
    "pipeline": [*TORCH, "ray", *ABOVE["pipeline"]],
    "pipeline/balancing": [*RUNNING, *FILES, "equipoise.pipeline.matching"],
    "pipeline/matching": [*RUNNING, *FILES, "equipoise.pipeline.balancing"],
    "pipeline/formats": [*RUNNING, "equipoise.pipeline.balancing", "equipoise.pipeline.matching"],
    "pipeline/stages": ["equipoise.pipeline.report"],
    "training": ABOVE["training"],
    "eval": ["ray", *ABOVE["eval"]],
}
SOURCES = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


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


def test_training_reads_pools_through_three_modules():
    found = {name for path in (ROOT / "training").rglob("*.py") for name in imports(path)}
    entered = {name.split(".")[2] for name in found if name.startswith("equipoise.pipeline.")}
    assert entered == {"pools", "scoring", "config"}


@pytest.mark.parametrize(
    ("pattern", "allowed"),
    [
        (r"ray\.remote\b", {"ray_engine.py", "nodes.py"}),
        (r"ray\._[a-z]|\._do_request|_base_exc|RAY_(ENABLE|TRAIN|USAGE)", {"ray_internals.py"}),
        (r"unittest", set()),
    ],
)
def test_what_is_delicate_has_one_home(pattern, allowed):
    users = {path for path in SOURCES if re.search(pattern, path.read_text())}
    assert users == {ROOT / "core/execution" / name for name in allowed}


def test_no_modules_import_each_other():
    modules = {
        ".".join(["equipoise", *p.relative_to(ROOT).with_suffix("").parts]): p for p in SOURCES
    }
    graph = {
        module: {each for name in imports(path) for each in (name, name.rpartition(".")[0])}
        for module, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= modules.keys()


def test_every_package_is_listed_for_installation():
    folders = {path.parent.relative_to(ROOT) for path in SOURCES}
    listed = PROJECT["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["equipoise", *each.parts]) for each in folders}


def test_the_dev_extra_gives_every_group():
    groups = PROJECT["dependency-groups"]
    grouped = {name for each in groups["dev"] for name in groups[each["include-group"]]}
    extra = PROJECT["project"]["optional-dependencies"]["dev"]
    assert set(extra) == {"equipoise[s3,train]", *grouped}


def test_the_folders_of_formats_import_each_other_in_one_direction():
    folders = [each for each in (ROOT / "pipeline/formats").iterdir() if any(each.glob("*.py"))]
    graph = {
        folder.name: {
            name.split(".")[3]
            for path in folder.glob("*.py")
            for name in imports(path)
            if name.startswith("equipoise.pipeline.formats.")
        }
        - {folder.name}
        for folder in folders
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("sources") < order.index("tables")
