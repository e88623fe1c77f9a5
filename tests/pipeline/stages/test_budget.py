import io
import re

import numpy as np
import polars as pl
import pytest
from PIL import Image
from scipy.optimize import brentq

from equipoise.pipeline import CurateConfig, InputError
from equipoise.pipeline.stages.weigh.stored import StoredWeights
from support import pools
from support.pairs import write_shard
from support.pools import column, curate_plainly

PAIRS = 3000
WEIGHT = "exp(quality)"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    source = rng.choice(3, PAIRS, p=[0.8, 0.18, 0.02])
    return pl.DataFrame(
        {
            "key": np.arange(PAIRS),
            "caption": [pools.caption(number) for number in range(PAIRS)],
            "source": source,
            "year": (source + rng.integers(3, size=PAIRS)) % 4,
            "quality": 3 * rng.normal(size=PAIRS) - 4 * source,
        }
    )


@pytest.fixture(scope="module")
def pool(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pool")
    for number, rows in enumerate(table.iter_slices(75)):
        rows.write_parquet(folder / f"{number:02d}.parquet")
    return folder


@pytest.fixture(scope="module")
def scores(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("scores") / "scores.parquet"
    columns = {"alignment": "quality", "density": 9.0 + (pl.col("source") == 0), "nearest": 0.7}
    table.select("key", **columns).write_parquet(path)
    return path


def soft_cap(weights, total, strength):
    """The closed form, solved directly on all the weights."""

    def copies(log_scale):
        return np.logaddexp(0, log_scale + np.log(weights)) / strength

    return copies(brentq(lambda each: copies(each).sum() - total, -200, 1e6))


def expected_copies(run):
    return run.counts["written"] * np.array(column(run, "weight"))


@pytest.mark.parametrize(
    ("budget", "size"), [(1, 1), (500, 500), (3000, 3000), (12_000, 3000), (10**12, 3000)]
)
def test_copies_follow_the_soft_cap_and_never_outnumber_the_pool(
    table, pool, tmp_path, no_charts, budget, size
):
    run = curate_plainly(tmp_path, pool, weight=WEIGHT, budget=budget)
    assert len(run.manifest["partitions"]) > 1
    chosen, copies = run.manifest["resolved"]["budget"], np.array(column(run, "copies"))
    assert (copies.sum(), chosen["samples"], chosen["epochs"]) == (size, budget, budget / size)
    views = soft_cap(np.exp(table["quality"].to_numpy()), budget, chosen["soft_cap"])
    assert expected_copies(run) == pytest.approx(views * size / budget, rel=1e-3)
    assert np.abs(copies - expected_copies(run)).max() < 1


def test_size_overrides_the_amount_written_and_max_repeats_still_holds(pool, tmp_path, no_charts):
    run = curate_plainly(tmp_path / "a", pool, weight=WEIGHT, budget="12k", size="9k")
    assert run.counts["written"] == 9000
    assert run.manifest["resolved"]["budget"]["epochs"] == pytest.approx(4 / 3)
    assert max(column(run, "copies")) > 2
    run = curate_plainly(tmp_path / "b", pool, weight=WEIGHT, budget=3000, max_repeats=2)
    assert (run.counts["written"], max(column(run, "copies"))) == (3000, 2)


def test_a_budget_of_very_many_epochs_gets_a_warning(pool, scores, tmp_path, no_charts):
    def warnings(budget):
        run = curate_plainly(tmp_path / str(budget), pool, scores=scores, budget=budget)
        return [each for each in run.manifest["warnings"] if "epochs long" in each]

    assert warnings(3000) == []
    assert '--where "alignment > 0"' in warnings("10M")[0]


def test_a_narrow_filter_is_made_up_for_by_epochs_and_not_by_copies(table, pool, tmp_path):
    run = curate_plainly(tmp_path, pool, where="source = 2", budget=3000)
    assert set(column(run, "copies")) == {0, 2}
    assert run.counts["written"] == 2 * (table["source"] == 2).sum()


@pytest.mark.parametrize("budget", [1000, 50_000])
def test_the_output_meets_every_target_and_is_capped_within_each_value(
    table, pool, tmp_path, no_charts, budget
):
    targets = ["source=even", "year=sqrt"]
    run = curate_plainly(tmp_path, pool, weight=WEIGHT, budget=budget, balance_on=targets)
    marginals, size = run.marginals(), run.counts["written"]
    assert (marginals["curated_count"] - size * marginals["target"]).abs().max() <= 2
    strength = run.manifest["resolved"]["budget"]["soft_cap"]
    views = table.with_columns(views=expected_copies(run) * budget / size)
    for _, own in views.group_by("source", "year"):
        capped = soft_cap(np.exp(own["quality"].to_numpy()), own["views"].sum(), strength)
        assert own["views"].to_numpy() == pytest.approx(capped, rel=0.01)


@pytest.mark.parametrize("method", ["balance", "metaclip"])
def test_keywords_and_scores_multiply_under_the_cap(pool, scores, tmp_path, cli, no_charts, method):
    run = pools.curate_in(tmp_path, pool, scores=scores, method=method, budget=2500)
    kept = run.samples().filter(pl.col("weight") > 0).collect()
    product = (kept["keyword_weight"] * kept["own_weight"]).to_numpy()
    views = soft_cap(product, 2500, run.manifest["resolved"]["budget"]["soft_cap"])
    assert 2500 * kept["weight"].to_numpy() == pytest.approx(views, rel=1e-3)

    best = kept.row(int(product.argmax()), named=True)
    (pair,) = cli("inspect", run.path, "--sample", best["key"], "--json").json["sample"]
    factors = {each["name"]: each["factor"] for each in pair["factors"]}
    assert list(factors) == ["keywords", "--weight", "--budget"]
    assert factors["--budget"] < 1
    assert pair["expected_copies"] == pytest.approx(views.max(), rel=1e-3)
    summary = cli("inspect", run.path).out
    assert re.search(r"Sources of weight:\n +keywords .*\n +--scores .*\n +soft cap ", summary)


@pytest.mark.slow
def test_the_passes_over_the_weights_do_not_depend_on_the_budget(
    pool, tmp_path, monkeypatch, no_charts
):
    read, reads = StoredWeights.read_with_strata, []
    monkeypatch.setattr(
        StoredWeights, "read_with_strata", lambda *given: reads.append(1) or read(*given)
    )
    counts = set()
    for budget, weight in ((100, WEIGHT), (3000, "exp(9 * quality)"), (10**9, WEIGHT)):
        curate_plainly(tmp_path / str(budget), pool, weight=weight, budget=budget)
        counts.add(len(reads))
        reads.clear()
    assert len(counts) == 1
    assert counts.pop() > 0


def test_threads_draw_the_copies_that_one_worker_does(pool, scores, tmp_path, no_charts):
    options = {"scores": scores, "budget": 7000, "balance_on": "source=sqrt"}
    one, many = (
        curate_plainly(tmp_path / engine, pool, engine=engine, **options).samples().collect()
        for engine in ("inline", "auto")
    )
    assert one.equals(many)


def test_scores_without_nearest_serve_too(table, pool, tmp_path, no_charts):
    table.select("key", alignment="quality", density=9.0).write_parquet(tmp_path / "s.parquet")
    run = curate_plainly(tmp_path, pool, scores=tmp_path / "s.parquet", budget=1000)
    assert run.counts["written"] == 1000
    assert np.corrcoef(column(run, "copies"), table["quality"])[0, 1] > 0.5


def test_the_summary_says_how_to_train_or_that_a_budget_does_better(pool, scores, tmp_path, cli):
    command = ["curate", pool, "--scores", scores, "--out", tmp_path / "run", "--overwrite"]
    said = cli(*command).out
    assert "--scores kept a tenth of the eligible pairs. Adding --budget N" in said
    assert "kept a tenth" in (tmp_path / "run/report.html").read_text()
    said = cli(*command, "--budget", "10.5K").out
    assert "For the budget of 10,500 samples, train for 3.5 epochs on these 3,000 samples." in said
    assert "tenth" not in said
    page = (tmp_path / "run/report.html").read_text()
    assert "train for 3.5 epochs" in page
    assert re.findall(r"not_sampled|\de-\d\d", re.sub(r"<svg.*?</svg>", "", page, flags=re.S)) == []


def test_the_report_pictures_pairs_from_across_the_pool_in_plain_words(tmp_path):
    Image.new("RGB", (8, 8)).save(image := io.BytesIO(), "PNG")
    for file in range(30):
        samples = {
            f"{file}-{n}": {"png": image.getvalue(), "txt": f"file {file}"} for n in range(20)
        }
        write_shard(tmp_path / f"pool/{file:02d}.tar", samples)
    curate_plainly(tmp_path, tmp_path / "pool", budget=300)
    page = (tmp_path / "run/report.html").read_text()
    for label in ("Kept once", "Dropped: not drawn"):
        files = {int(each) for each in re.findall(rf"{label}\.</b> <bdi>file (\d+)", page)}
        assert (len(files), min(files), max(files)) == (6, 0, 29)


@pytest.mark.parametrize(
    ("given", "budget"),
    [("102400", 102_400), ("10M", 10**7), ("1.28B", 1_280_000_000), ("12.8m", 12_800_000),
     ("102,400", 102_400), ("1_000", 1000), ("1e7", 10**7), (" 5 k", 5000), ("1.024M", 1_024_000)],
)  # fmt: skip
def test_a_budget_may_be_written_as_people_write_it(given, budget):
    assert CurateConfig(pool="p", out="o", budget=given).budget == budget


@pytest.mark.parametrize(
    "given", ["", "0", "-5", "1.5", "1,5M", "1,280M", "100.000", "10MB", "ten", "1e99", "nan", 2.5]
)
def test_a_budget_that_is_ambiguous_or_no_count_is_refused(given):
    with pytest.raises(InputError, match="--budget must be"):
        CurateConfig(pool="p", out="o", budget=given)


def test_top_takes_no_budget():
    with pytest.raises(InputError, match="--sampler top does not"):
        CurateConfig(pool="p", out="o", budget=10, size=5, sampler="top")
