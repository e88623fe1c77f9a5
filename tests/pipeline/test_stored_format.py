"""A folder in each released format. Every later version must open them; never regenerate them."""

import json
import shutil
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq
import pytest

from equipoise.pipeline import InputError, ScoreConfig, layout, open_run, score
from equipoise.pipeline.config import PoolOptions
from equipoise.pipeline.pools.opening import OpenPool
from equipoise.pipeline.recipe import SCORE_COLUMNS
from support import pools
from support.vectors import topics, write_vectors

FIXTURES = Path(__file__).parent.parent / "fixtures"
FIXTURE = FIXTURES / "run-v1"


def test_the_first_run_format_opens_whole():
    run = open_run(FIXTURE)
    samples = run.samples().collect()
    assert samples["caption"].to_list() == [pools.caption(number) for number in range(20)]
    assert run.counts["written"] == samples["copies"].sum() == len(run.subset()) == 12
    assert run.keywords()["keyword"].to_list() == pools.WORDS
    assert run.rounds()["round"].to_list() == [0, 1, 1]
    assert run.losses().is_empty()
    assert run.marginals().is_empty()
    assert run.languages().is_empty()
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


def test_the_second_run_format_opens_whole(cli):
    run = open_run(FIXTURES / "run-v2")
    samples = run.samples().collect()
    assert samples["caption"].to_list() == [pools.caption(number) for number in range(20)]
    assert samples["own_weight"].to_list() == [1 + number % 3 for number in range(20)]
    assert samples["copies"].sum() == len(run.subset()) == len(pools.written(run)) == 12
    assert run.marginals()["value", "count", "curated_count"].rows() == [
        ("blog", 6, 6),
        ("shop", 14, 6),
    ]
    assert run.languages()["language", "pairs", "threshold"].rows() == [("en", 15, 3), ("de", 5, 1)]
    assert dict(run.keywords().filter(keyword="dog")["language", "count"].rows()) == {
        "en": 10,
        "de": 1,
    }
    assert run.rounds()["round"].to_list() == [0, 1, 1]
    assert run.losses().is_empty()
    asked = cli(
        "inspect", run.path, "--keyword", "cat", "--sample", "000003", "--spectrum", "--json"
    )
    assert asked.json.keys() == {"keyword", "sample", "spectrum"}
    assert "shop" in cli("inspect", run.path, "--sample", "000003").out


def test_the_first_scores_format_still_selects_its_best_pairs(tmp_path):
    table, *_ = topics(60, (24, 24), shared=True)
    table.write_parquet(pool := tmp_path / "pool.parquet")
    run = pools.curate_plainly(tmp_path, pool, scores=FIXTURES / "scores-v1", sampler="top", size=9)
    stored = (
        pl.read_parquet(FIXTURES / "scores-v1/00000000.parquet")
        .with_row_index()
        .drop_nulls("cosine")
    )
    best = stored.top_k(9, by=pl.col("alignment") - 1.5 * pl.col("density"))["index"]
    assert pl.Series(pools.column(run, "copies")).cast(bool).arg_true().to_list() == sorted(best)
    assert run.counts["dropped"] == {"no_weight": 1, "not_sampled": 50}


def test_the_first_scores_format_opens_whole():
    manifest = layout.SCORES.open(str(FIXTURES / "scores-v1"))
    table = pl.DataFrame(pq.read_table(FIXTURES / "scores-v1"))
    assert manifest["format_version"] == 1
    assert manifest["counts"] == {"read": 60, "scored": 59, "dropped": {"bad_vector": 1}}
    assert table["dropped"].drop_nulls().to_list() == ["bad_vector"]
    assert table.select("cosine", "alignment", "density").count().row(0) == (59, 59, 59)


def test_a_scorer_is_added_to_the_first_scores_format(tmp_path):
    table, images, texts = topics(60, (24, 24), shared=True)
    pool = write_vectors(tmp_path / "pool", table, images, texts, files=1)
    folder = shutil.copytree(FIXTURES / "scores-v1", tmp_path / "scores")
    # The fixture's pool lay elsewhere, and a job knows its pool by the files' paths.
    job = json.loads((folder / "_job.json").read_text())
    job["pool"] = OpenPool([str(pool)], PoolOptions(), "").digest
    (folder / "_job.json").write_text(json.dumps(job))
    before = pl.read_parquet(folder / "00000000.parquet")
    assert score(ScoreConfig(pool=pool, out=folder, nearest=False)).manifest["format_version"] == 1

    manifest = score(ScoreConfig(pool=pool, out=folder, scorer=lambda b: {"k": b.keys})).manifest
    assert pl.read_parquet(folder / "00000000.parquet").drop("k", "caption_hash").equals(before)
    assert (manifest["format_version"], manifest["heads"]) == (2, "none")
    assert manifest["counts"]["dropped"] == {"bad_vector": 1}


def test_the_second_scores_format_opens_whole_and_its_hashes_still_verify(tmp_path):
    table, *_ = topics(60, (24, 24), shared=True)
    table.write_parquet(pool := tmp_path / "pool.parquet")
    run = pools.curate_plainly(tmp_path, pool, scores=FIXTURES / "scores-v2", budget=60)
    assert run.manifest["joins"][0]["verified"] == 60
    assert run.manifest["resolved"]["weight"] == "exp(alignment + 2 * like)"
    assert pools.column(run, "scores")[0].keys() == {*SCORE_COLUMNS, "like", "length"}
    assert "The examples that the pool covers worst" in Path(run.path, "report.html").read_text()


def test_a_run_from_a_later_release_asks_for_an_upgrade(tmp_path):
    manifest = shutil.copytree(FIXTURE, tmp_path / "run") / "run.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 99}))
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        open_run(manifest.parent)
