"""A run written by version 0.1.0. Every later version must open it; never regenerate it."""

import json
import shutil
from pathlib import Path

import pytest

from equipoise.pipeline import InputError, open_run
from support import pools

FIXTURE = Path(__file__).parent.parent / "fixtures/run-v1"


def test_the_first_run_format_opens_whole():
    run = open_run(FIXTURE)
    samples = run.samples().collect()
    assert samples["caption"].to_list() == [pools.caption(number) for number in range(20)]
    assert run.counts["written"] == samples["copies"].sum() == len(run.subset()) == 12
    assert run.keywords()["keyword"].to_list() == pools.WORDS
    assert run.rounds()["round"].to_list() == [0, 1, 1]
    assert run.losses().is_empty()
    assert len(run.shards) == 2
    for sample in pools.written(run):
        assert sample["txt"].decode() == samples["caption"][int(sample["key"].split("_")[0])]


def test_its_stored_matches_still_give_its_own_figures(cli, tmp_path):
    outcome = open_run(FIXTURE).manifest["outcome"]
    flags = ["--threshold", 3, "--method", "balance", "--out", tmp_path, "--json"]
    (row,) = cli("sweep", FIXTURE, *flags).json
    assert row["effective_size"] == pytest.approx(outcome["effective_size"])
    assert row["distance"] == pytest.approx(outcome["expected_distance"])
    asked = cli(
        "inspect", FIXTURE, "--keyword", "dog", "--sample", "000003", "--spectrum", "--json"
    )
    assert asked.json.keys() == {"keyword", "sample", "spectrum"}
    assert "threshold 3" in cli("inspect", FIXTURE).out


def test_a_run_from_a_later_release_asks_for_an_upgrade(tmp_path):
    manifest = shutil.copytree(FIXTURE, tmp_path / "run") / "run.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 99}))
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        open_run(manifest.parent)
