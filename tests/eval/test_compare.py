from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

from equipoise.eval.config import PAPER_SUITE
from equipoise.eval.study.compute import samples_to_match
from equipoise.eval.study.config import read_study
from equipoise.eval.study.differences import paired_differences
from equipoise.eval.study.page import verdict
from equipoise.eval.study.subsets import curate_config, random_copies
from equipoise.pipeline import InputError
from equipoise.training.tensors import read_tensors
from support.pairs import COLOURS, discs, write_benchmark, write_shard
from support.vectors import topics, write_vectors

STUDIES = Path(__file__).parent.parent.parent / "benchmarks" / "studies"
STUDY = """
title = "<script>alert(1)</script>"
pool = "pool"
keywords = "keywords.txt"
image_encoder = "builtin:patches"
text_encoders = ["builtin:words"]
datasets = ["classes", "captions"]
sizes = [24]
k = [1, 2]
batch_sizes = [8]
seeds = [0, 1]
pairs_seen = 320
checkpoints = 2

[curation.'<b>$even$']
threshold = 1
"""


@pytest.mark.slow
def test_a_study_finds_a_real_gain_and_resumes(tmp_path, monkeypatch, cli, embedded_ray):
    monkeypatch.chdir(tmp_path)
    # 400 red discs, and four of each other colour.
    numbers = [*range(0, 2400, 6), *(n for n in range(24) if n % 6)]
    write_shard("pool/0.tar", discs(numbers[:200]))
    write_shard("pool/1.tar", discs(numbers[200:]))
    write_benchmark(tmp_path / "classes", "classification")
    write_benchmark(tmp_path / "captions", "retrieval")
    Path("keywords.txt").write_text("\n".join(COLOURS))
    Path("study.toml").write_text(STUDY)
    command = ["compare", tmp_path / "study.toml", "--out", "out", "--workers", 1]
    gains = pl.DataFrame(cli(*command, "--json").json["differences"])

    assert len(gains.filter(against="whole pool", metric="mean_over_tasks")) == 8
    gains = gains.filter(against="random", metric="mean_per_class_recall")
    assert len(gains) == 4
    assert gains["difference"].min() > 0.2
    for path in Path("out/runs").glob("*.safetensors"):
        copies = read_tensors(str(path))["copies"]
        assert (copies[:400].sum(), copies[400:].tolist()) == (4, [1] * 20)
    results = pl.read_parquet("out/results.parquet")
    assert results.select("curation", "k", "seed", "pairs_seen").n_unique() == 24
    whole = results.filter(curation="whole pool", k=1, seed=0, pairs_seen=320, offsets=False)
    found = dict(whole.filter(size=420).select("metric", "value").rows())
    recall = (found["image_retrieval_recall@5"] + found["text_retrieval_recall@5"]) / 2
    assert found["mean_over_tasks"] == pytest.approx((found["acc1"] + recall) / 2)
    assert "rare_image_retrieval_recall@5" in results["metric"]
    page = Path("out/report.html").read_text()
    assert ("<script>" in page, "<b>" in page, page.count("data:image/png")) == (False, False, 3)

    lost, *kept = (
        path
        for path in Path("out/runs").glob("*.parquet")
        if "value" in pl.read_parquet_schema(path)
    )
    written = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    assert "Page:" in cli(*command).out
    assert pl.read_parquet("out/results.parquet").equals(results)

    Path("study.toml").write_text(STUDY.replace("k = [1, 2]", "k = [2]").replace("[0, 1]", "[0]"))
    assert "other k, seeds" in cli(*command).err
    assert "One seed" in cli(*command, "--overwrite").out
    assert [path.stat().st_mtime_ns for path in kept] == written


def test_arms_select_by_scores_from_a_pool_of_vectors(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    table, images, texts = topics(300, (128, 256))
    write_vectors("pool", table, images, texts)
    write_benchmark(tmp_path / "classes", "classification")
    assert cli("score", tmp_path / "pool", "--out", "scores", "--engine", "inline").status == 0
    Path("study.toml").write_text(
        """
        pool = "pool"
        image_encoder = "builtin:patches"
        text_encoders = ["builtin:words"]
        datasets = ["classes"]
        sizes = [24]
        batch_sizes = [8]
        seeds = [0]
        pairs_seen = 16
        curation.top = { scores = "scores", weight = "1 + cosine", sampler = "top" }
        """
    )
    assert cli("compare", tmp_path / "study.toml", "--out", "out", "--workers", 1).status == 0
    (stored,) = Path("out/runs").glob("*.safetensors")
    best = pl.read_parquet("scores/*.parquet")["cosine"].arg_sort()[-24:]
    assert np.flatnonzero(read_tensors(str(stored))["copies"]).tolist() == sorted(best)
    arms = pl.read_parquet("out/results.parquet").select("curation", "size").unique().rows()
    assert sorted(arms) == [("random", 24), ("top", 24), ("whole pool", 300)]


@pytest.mark.slow
def test_a_student_learns_its_own_words_at_each_budget(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    write_shard("pool/0.tar", discs([*range(0, 1200, 6), *(n for n in range(24) if n % 6)]))
    write_benchmark(tmp_path / "classes", "classification")
    write_benchmark(tmp_path / "captions", "retrieval")
    Path("keywords.txt").write_text("\n".join(COLOURS))
    Path("study.toml").write_text(
        """
        pool = "pool"
        image_encoder = "builtin:patches"
        text_encoders = ["builtin:words"]
        datasets = ["classes", "captions"]
        presets = ["words"]
        batch_sizes = [8]
        seeds = [0]
        pairs_seen = [160, "0.64k"]
        checkpoints = 1
        curation.budget = { keywords = "keywords.txt", threshold = 1, budget = true }
        curation.few = { method = "none", size = 30 }
        curation.own = { method = "none", where = "caption LIKE '%red%'", size = "auto" }
        """
    )
    said = cli("compare", tmp_path / "study.toml", "--out", "out").out
    means = pl.read_parquet("out/results.parquet").filter(metric="acc1", offsets=False)
    scores = {
        (name, size, n): v
        for name, size, n, v in means["curation", "size", "budget", "value"].rows()
    }
    assert scores.keys() == {
        *[("budget", 160, 160), ("budget", 220, 640)],
        *((name, size, n) for name, size in (("few", 30), ("own", 200)) for n in (160, 640)),
        *(("whole pool", 220, n) for n in (80, 160, 320, 640, 1280)),
    }
    assert scores["budget", 220, 640] > 0.9 > 0.5 > scores["own", 200, 640]
    assert "samples that the whole pool needs" in said
    assert pl.read_parquet("out/compute.parquet")["curation", "budget"].n_unique() == 6
    assert "By training budget" in Path("out/report.html").read_text()
    assert Path("out/budgets.png").exists()


def test_the_samples_that_the_whole_pool_needs_are_interpolated_or_bounded():
    same = {"size": 9, "preset": "tuned", "k": 2, "batch_size": 4, "text_encoder": "e", "seed": 0}
    same |= {"dataset": "d", "task": "t", "offsets": False, "metric": "acc1"}
    runs = [("whole pool", n, value) for n, value in ((100, 0.2), (400, 0.4), (1600, 0.3))]
    runs += [("worse", 100, 0.1), ("between", 100, 0.3), ("better", 100, 0.5)]
    rows = [{**same, "curation": c, "budget": n, "pairs_seen": n, "value": v} for c, n, v in runs]
    assert samples_to_match(pl.DataFrame(rows))["curation", "samples", "bound"].rows() == [
        ("worse", 100, "at most"),
        ("between", 200, None),
        ("better", 1600, "over"),
    ]


def test_differences_are_paired_by_seed():
    random, gain = np.array([0.1, 0.5, 0.9]), np.array([0.02, 0.03, 0.025])
    same = {
        "size": 9,
        "preset": "tuned",
        "k": 2,
        "batch_size": 4,
        "text_encoder": "e",
        "budget": 8,
        "dataset": "d",
    }
    same |= {"task": "t", "offsets": False, "metric": "mean_per_class_recall"}
    rows = [
        {
            **same,
            "curation": name,
            "seed": seed,
            "pairs_seen": seen,
            "value": values[seed] * seen / 8,
        }
        for name, values, seeds in (
            ("random", random, (0, 1, 2)),
            ("ours", random + gain, (2, 0, 1)),
        )
        for seed in seeds
        for seen in (4, 8)
    ]
    differences = paired_differences(pl.DataFrame(rows))
    expected = stats.ttest_rel(random + gain, random).confidence_interval()
    (found,) = differences.select("difference", "low", "high").rows()
    assert found == pytest.approx((gain.mean(), *expected))
    assert "1 are gains and 0 are losses" in verdict(differences)


@pytest.mark.parametrize(("size", "counts"), [(4, {0, 1}), (10, {1}), (25, {2, 3})])
def test_the_random_arm_has_the_size_asked_for(size, counts):
    copies = random_copies(10, size, seed=0)
    assert (copies.sum(), set(copies)) == (size, counts)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "'seed' is not one of the keys"),
        ("threshold", "shard_size", "'shard_size' is not one of the keys"),
        ("[0, 1]", "[1, 1]", "seeds needs at least one value, and each only once"),
        ("[8]", "[7]", "multiple of the batch size 7"),
        ("[8]", '["8"]', "batch_sizes must be a whole number"),
        ("'<b>$even$'", "random", "arm called random"),
        ('keywords = "keywords.txt"', "keywords = 5", "keywords must be text"),
        ('"pool"', '"${UNSET_POOL}"', "UNSET_POOL is not set"),
        ("[0, 1]", str(list(range(3000))), "limit is 10,000"),
    ],
    ids=range(9),
)
def test_a_faulty_study_is_named(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(InputError, match=rf"study\.toml: .*{message}"):
        read_study(str(tmp_path / "study.toml"))


def test_an_arm_takes_the_list_of_the_study_unless_it_has_its_own_or_builds_one(tmp_path):
    arms = '[curation.a]\n[curation.b]\nkeywords = "built"\n[curation.c]\nkeywords = "own.txt"\n'
    for line, first in (('keywords = "keywords.txt"', "keywords.txt"), ("", None)):
        (tmp_path / "s.toml").write_text(STUDY.replace('keywords = "keywords.txt"', line) + arms)
        configs = [
            curate_config(read_study(str(tmp_path / "s.toml")), arm, "o", 9) for arm in "abc"
        ]
        assert [each.keywords for each in configs] == [first, None, "own.txt"]
        assert [each.builds_keywords for each in configs] == [not first, True, False]


def test_the_published_studies_are_valid(monkeypatch):
    import open_clip

    for name in ("EQUIPOISE_SHARED", "IMAGENET_CAPTIONS", "KEYWORDS"):
        monkeypatch.setenv(name, "/data")
    studies = {path.stem: read_study(str(path)) for path in STUDIES.glob("*.toml")}
    for study in studies.values():
        assert len(study.grid.seeds) >= 3
        for arm in study.curations:
            curate_config(study, arm, "out", size=max(study.grid.sizes, default=1000))
    paper = studies["paper"].grid
    assert {*paper.datasets, *paper.probe_datasets} == PAPER_SUITE.keys()
    for spec in (paper.image_encoder, paper.text_encoders[2]):
        assert open_clip.get_pretrained_cfg(*spec.removeprefix("open_clip:").split("/"))
