import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from PIL import Image

from equipoise.eval.simulation.config import SimulateConfig
from equipoise.eval.simulation.job import dependent_joint, simulate
from equipoise.pipeline.balancing import asymptotic_variance, spectrum

TINY = ["--seeds", 5, "--dependence", "0,1", "--misspecification", "0"]


@pytest.fixture(scope="module")
def large_n(tmp_path_factory):
    out = tmp_path_factory.mktemp("simulation")
    grids = {"dependence": [0, 0.6, 1], "misspecification": [0, 0.5]}
    return simulate(SimulateConfig(out=out, samples=100_000, seeds=400, **grids))


def test_the_joint_has_the_dependence_asked_for():
    assert spectrum(dependent_joint(4, 0.35)).values == pytest.approx([1, 0.35, 0.35, 0.35])


def test_the_theory_predicts_every_estimator_at_large_n(large_n):
    results = pl.read_parquet(large_n.table_url)
    assert len(results) == 3 * 2 * 3
    gaps = (results["mse"] - results["predicted"]).abs()
    assert (gaps <= 3.5 * results["mse_error"] + 1e-12).all()


def test_with_true_marginals_the_prediction_is_the_papers_variance(large_n):
    h = np.abs(np.random.default_rng(0).standard_normal((10, 10)))
    row = large_n.results.filter(dependence=0.6, misspecification=0, estimator="balanced")
    variance = asymptotic_variance(dependent_joint(10, 0.6), h, 8)
    assert row["predicted"].item() == pytest.approx(variance / 100_000)


def test_samples_that_lack_a_category_give_the_plain_mean(cli, tmp_path):
    results = cli("simulate", "--out", tmp_path, "--samples", 5, "--json", *TINY).json["results"]
    plain, _, balanced = results[:3]
    assert balanced["fallbacks"] == 5
    assert balanced["mse"] == pytest.approx(plain["mse"])


def test_results_are_replaced_only_when_asked(cli, tmp_path):
    (tmp_path / "simulation.png").write_text("mine")
    refused = cli("simulate", "--out", tmp_path, *TINY)
    assert (refused.status, (tmp_path / "simulation.png").read_text()) == (2, "mine")
    assert "--overwrite" in refused.err
    assert cli("simulate", "--out", tmp_path, "--overwrite", *TINY).status == 0
    with Image.open(tmp_path / "simulation.png") as figure:
        assert figure.width > 1000


@pytest.mark.slow
def test_the_command_runs_without_torch(tmp_path):
    code = "import sys; sys.modules['torch'] = None; import equipoise.cli.__main__"
    arguments = ["simulate", "--out", str(tmp_path), *map(str, TINY)]
    subprocess.run([sys.executable, "-c", code, *arguments], check=True)
    assert {path.name for path in tmp_path.iterdir()} == {"simulation.parquet", "simulation.png"}
