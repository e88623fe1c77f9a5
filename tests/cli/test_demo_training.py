import subprocess
import sys
from unittest.mock import Mock

import pytest


def test_the_demo_ends_well_above_chance(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(
        "equipoise.core.execution.start.start_ray", Mock(side_effect=AssertionError)
    )
    summary = cli("demo", "--out", tmp_path, "--json").json
    assert summary["synthetic"]
    assert summary["eval"]["metrics"]["acc1"] > 20 * summary["eval"]["chance"]
    arms = summary["eval"]["study"]
    assert min(arms["budget"], arms["scores"]) > max(arms["whole pool"], arms["random"])


@pytest.mark.slow
def test_without_torch_the_demo_curates_and_names_the_extra(tmp_path):
    script = """
import sys
from equipoise.cli.app import main

class NoTorch:
    def find_spec(self, name, *_):
        if name == "torch":
            raise ModuleNotFoundError(name=name)

sys.meta_path.insert(0, NoTorch())
main(["demo"])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "extra `train`" in done.stdout
    assert (tmp_path / "equipoise-demo/run/run.json").exists()
