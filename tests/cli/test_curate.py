"""`curate`, `inspect` and `sweep` as a user types them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from PIL import Image

from equipoise.cli.command import COMMANDS, action
from equipoise.pipeline import open_run
from support import pools
from support.commands import run_apart
from support.pools import write

ESCAPE = "\x1b]0;hacked\x07"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run whose pool is gone, since nothing that questions it may read the pool again."""
    folder = tmp_path_factory.mktemp("run")
    pool, keywords = pools.write_pool(folder)
    write(
        f"{pool}/x.tar", pools.tar_bytes([("x.jpg", pools.jpeg(0)), ("x.txt", f"okapi {ESCAPE}")])
    )
    run = pools.curate_in(folder, pool, keywords, threshold=10, method="pooled", shard_size=100)
    shutil.rmtree(pool)
    return run


@pytest.fixture
def job(tmp_path):
    pool, keywords = pools.write_pool(tmp_path, shards=2)
    return ["curate", pool, "--keywords", keywords, "--out", tmp_path / "run"]


def test_curate_prints_a_summary_and_json_is_the_manifest(cli, job):
    outcome = cli(*job, "--size", 12)
    run = open_run(job[-1])
    assert outcome.status == 0
    assert f"12  samples in {run.path}/shards" in outcome.out
    assert cli(*job, "--size", 12, "--json").json == {"path": run.path, **run.manifest}
    assert cli("inspect", run.path).out == outcome.out


def test_a_config_file_holds_the_flags_and_flags_win(cli, job, tmp_path):
    text = f"pool = '{job[1]}'\r\nkeywords = '{job[3]}'\r\n"
    text += "shard-size = 5\r\nsize = 9\r\nno_shards = true\r\n"
    config = write(tmp_path / "job.toml", text.encode("utf-8-sig"))
    options = cli("curate", "--config", config, "--out", job[-1], "--size", 7, "--json").json[
        "options"
    ]
    assert (options["size"], options["shard_size"], options["no_shards"]) == (7, 5, True)
    outcome = cli("curate", "--config", write(config, "treshold = 3"))
    assert (outcome.status, outcome.err) == (
        2,
        f"error: {config}: 'treshold' is not an option of this command.\n",
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "magic"], "--method must be one of"),
        (["--size", "0"], "--size must be at least 1"),
        (["--size", "many"], "--size"),
        (["--threshold", "5", "--tail-share", "0.2"], "both set the target"),
        (["--sampler", "multinomial", "--max-repeats", "2"], "needs --sampler systematic"),
        (["--encoding", "rot13"], "--encoding 'rot13' is not known"),
        (["--keywords", "nope.txt"], "nope.txt: no such file"),
        (["--out", "/dev/null/run"], "cannot be an output folder"),
        (["--nope"], "No such option"),
    ],
)
def test_bad_usage_exits_with_status_2_and_makes_no_folder(cli, job, flags, message):
    outcome = cli(*job, *flags)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert not job[-1].exists()


@pytest.mark.slow
def test_a_job_leaves_nothing_in_the_home(job, tmp_path):
    (home := tmp_path / "home").mkdir()
    outcome = run_apart(*job, env={"HOME": str(home), "PATH": os.environ["PATH"]})
    assert (outcome.status, list(home.iterdir())) == (0, [])


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "equipoise.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "curate" in done.stdout
    assert not imported & {"numpy", "ray", "torch", "polars", "pyarrow", "fsspec"}


def test_inspect_explains_a_keyword(cli, run):
    dog = cli("inspect", run.path, "--keyword", "dog", "--json").json["keyword"]
    assert run.keywords().row(0, named=True).items() <= dog.items()
    assert "over the threshold of 10" in dog["why"]
    assert {pair["copies"] > 0 for pair in dog["kept"]} == {True}
    assert {pair["dropped"] for pair in dog["not_kept"]} == {"not_sampled"}
    assert "Did you mean 'dog'?" in cli("inspect", run.path, "--keyword", "DOG").err


def test_inspect_explains_a_sample_by_either_key(cli, run):
    key = pools.written(run)[0]["key"]
    (kept,) = cli("inspect", run.path, "--sample", key, "--json").json["sample"]
    assert [kept] == cli("inspect", run.path, "--sample", key.split("_")[2], "--json").json[
        "sample"
    ]
    assert kept["why"].startswith("Kept")
    assert abs(kept["copies"] - kept["expected_copies"]) < 1
    unmatched = run.samples().filter(pl.col("dropped") == "no_match").collect()["key"][0]
    assert "matches no keyword" in cli("inspect", run.path, "--sample", unmatched).out
    assert cli("inspect", run.path, "--sample", "nope").status == 2


def test_a_caption_cannot_drive_the_terminal(cli, run):
    for outcome in (cli("inspect", run.path, "--sample", "x"), cli("inspect", ESCAPE)):
        assert "\\x1b]0;hacked\\x07" in outcome.out + outcome.err
        assert "\x1b" not in outcome.out + outcome.err


def test_the_spectrum_is_that_of_the_dense_joint(cli, run):
    a = np.array(
        [[word in row for word in pools.WORDS] for row in pools.column(run, "keywords") if row]
    )
    exact = np.linalg.svd(a / np.sqrt(a.sum(1))[:, None] / np.sqrt(a.sum(0)), compute_uv=False)
    found = cli("inspect", run.path, "--spectrum", "--json").json["spectrum"]
    assert found["values"] == pytest.approx(exact[:6], abs=1e-6)
    assert f"{exact[1] ** 2:.3f}" in found["meaning"]


def test_sweep_predicts_what_curate_gives_without_the_pool(cli, run):
    rows = cli(
        "sweep", run.path, "--threshold", "10,3", "--method", "pooled,metaclip", "--json"
    ).json
    assert [(row["method"], row["threshold"]) for row in rows] == [
        ("pooled", 3),
        ("pooled", 10),
        ("metaclip", 3),
        ("metaclip", 10),
    ]
    outcome = run.manifest["outcome"]
    assert (rows[1]["effective_size"], rows[1]["distance"]) == (
        outcome["effective_size"],
        outcome["expected_distance"],
    )
    assert rows[1]["selected"] == pytest.approx(run.counts["selected"], abs=15)
    assert rows[2]["size"] < rows[3]["size"] < rows[1]["size"]
    assert pl.read_parquet(Path(run.path, "sweep/sweep.parquet")).to_dicts() == rows
    with Image.open(Path(run.path, "sweep/sweep.png")) as plot:
        assert len(plot.convert("RGB").getcolors(1 << 20)) > 50


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_has_whole_summaries_and_no_python_types(cli, command):
    shown = " ".join(cli(*command, "--help").out.split())
    assert not re.search(r"<(list|str|int|float)", shown)
    assert all(action(name).__doc__ in shown for name in command or COMMANDS)
