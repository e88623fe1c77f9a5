import numpy as np
import polars as pl
import pytest

from equipoise.pipeline import InputError, limits
from support import pools
from support.pools import column, curate_plainly


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    source = rng.choice(4, 3000, p=[0.7, 0.2, 0.08, 0.02])
    return pl.DataFrame(
        {
            "key": np.arange(3000),
            "caption": [pools.caption(number) for number in range(3000)],
            "source": pl.Series(["shop", "<b>blog</b>", "wiki", None])[source],
            "year": 2020 + (source + rng.integers(3, size=3000)) % 4,
            "quality": 2 * rng.normal(size=3000) - source,
        }
    )


@pytest.fixture(scope="module")
def pool(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pool")
    for number, rows in enumerate(table.sort("key").iter_slices(75)):
        rows.write_parquet(folder / f"{number:02d}.parquet")
    return folder


def written(table, run, name):
    counts = table.with_columns(copies=pl.Series(column(run, "copies")))
    return dict(counts.group_by(name).agg(pl.col("copies").sum()).rows())


def test_no_method_keeps_each_pair_that_passes_the_filters_once(table, pool, tmp_path, cli):
    run = curate_plainly(tmp_path, pool, where="year = 2020")
    assert column(run, "copies") == (table["year"] == 2020).cast(int).to_list()
    assert run.marginals().is_empty()
    assert "Curate it with --keywords" in cli("sweep", run.path).err


def test_keywords_without_a_method_are_only_reported(pool, tmp_path, cli):
    run = pools.curate_in(tmp_path, pool, method="none")
    assert set(column(run, "copies")) == {1}
    assert run.keywords()["count"].equals(run.keywords()["curated_count"])
    assert "no target" in cli("inspect", run.path, "--keyword", "dog").out
    assert cli("sweep", run.path, "--threshold", 5, "--json").json[0]["size"] < 3000


def test_a_weight_is_the_product_raked_to_every_marginal(table, pool, tmp_path, cli):
    plain = np.array(column(pools.curate_in(tmp_path / "plain", pool, threshold=30), "weight"))
    options = {"weight": "exp(quality)", "balance_on": ["source=sqrt", "year=even"]}
    run = pools.curate_in(tmp_path, pool, threshold=30, **options)

    w = plain * np.exp(table["quality"].to_numpy())
    source, year = (
        table[name].rank("dense").fill_null(0).to_numpy() for name in ("source", "year")
    )
    roots = np.sqrt(np.bincount(source))
    for _ in range(500):
        w *= (roots / roots.sum() / np.bincount(source, w))[source]
        w *= 0.25 / np.bincount(year, w)[year]
    assert column(run, "weight") == pytest.approx(w, rel=1e-6)

    key = str(np.argmax(w))
    (pair,) = cli("inspect", run.path, "--sample", key, "--json").json["sample"]
    factors = {each["name"]: each["factor"] for each in pair["factors"]}
    assert list(factors) == ["keywords", "--weight", "--balance-on"]
    assert factors["keywords"] == pytest.approx(plain[int(key)] * run.counts["matched"])
    assert np.prod(list(factors.values())) == pytest.approx(w.max() * run.counts["matched"])
    assert "--balance-on: source is" in cli("inspect", run.path, "--sample", key).out
    page = (tmp_path / "run/report.html").read_text()
    assert all(f'id="{name}"' in page for name in ("marginals", "scores", "extremes"))
    assert "<b>blog" not in page


@pytest.mark.parametrize("max_repeats", [None, 1, 3])
def test_the_written_output_meets_the_targets(table, pool, tmp_path, max_repeats):
    shares = pools.write(tmp_path / "years.csv", "value,weight\n2020.0,1\n2021,1\n2022,2\n2023,1")
    targets = ["source=even", f"year={shares}"]
    run = curate_plainly(
        tmp_path,
        pool,
        weight="exp(3 * quality)",
        balance_on=targets,
        size=200,
        max_repeats=max_repeats,
    )
    assert written(table, run, "source") == dict.fromkeys(table["source"].unique(), 50)
    assert written(table, run, "year") == {2020: 40, 2021: 40, 2022: 80, 2023: 40}
    assert max(column(run, "copies")) <= (max_repeats or 200)
    assert not [each for each in run.manifest["warnings"] if "--balance-on" in each]
    null = run.marginals().filter(pl.col("value").is_null()).row(0, named=True)
    count = table["source"].null_count()
    assert list(null.values()) == ["source", None, count, count / 3000, 0.25, 50, 0.25]


def test_a_value_with_too_few_pairs_is_named_and_the_advice_works(table, pool, tmp_path):
    options, few = {"balance_on": "source=even", "max_repeats": 1}, table["source"].null_count()
    run = curate_plainly(tmp_path, pool, size=400, **options)
    assert (run.counts["written"], written(table, run, "source")[None]) == (400, few)
    (warning,) = run.manifest["warnings"]
    assert f"null by {100 - few} ({few} of 100)" in warning
    assert warning.endswith(f"lower --size to {4 * few}.")
    run = curate_plainly(tmp_path, pool, size=4 * few, **options, overwrite=True)
    assert (set(written(table, run, "source").values()), run.manifest["warnings"]) == ({few}, [])


def test_targets_that_conflict_stop_and_say_which_fell_short(tmp_path):
    pool = pools.write(
        tmp_path / "p.csv", "caption,a,b\n" + "x,big,big\n" * 90 + "y,small,small\n" * 10
    )
    (warning,) = curate_plainly(tmp_path, pool, balance_on=["a=even", "b=pool"]).manifest[
        "warnings"
    ]
    assert "a: 1 of its values fell short of the target: 'small' by 40 (10 of 50)" in warning
    assert "conflict" in warning


def test_a_table_of_shares_may_name_null_and_leave_values_out(table, pool, tmp_path):
    shares = pools.write(tmp_path / "t.csv", "value,weight\nshop,1\n,1\nbooks,2\n")
    run = curate_plainly(tmp_path, pool, balance_on=f"source={shares}", size=100)
    assert written(table, run, "source") == {"shop": 50, None: 50, "wiki": 0, "<b>blog</b>": 0}
    assert (
        run.counts["dropped"]["zero_weight"] == table["source"].is_in(["wiki", "<b>blog</b>"]).sum()
    )
    unwanted, unmet = run.manifest["warnings"][-2:]
    assert ("'wiki'" in unwanted, "'books' by 50" in unmet) == (True, True)


def test_the_top_sampler_takes_the_highest_weights_and_draws_among_ties(table, pool, tmp_path):
    run = curate_plainly(tmp_path, pool, weight="exp(quality)", sampler="top", size=100)
    assert (
        column(run, "copies") == (table["quality"].rank(descending=True) <= 100).cast(int).to_list()
    )
    best = (table["year"] == 2023).sum()
    run = curate_plainly(
        tmp_path, pool, weight="year", sampler="top", size=best + 7, overwrite=True
    )
    assert written(table, run, "year") == {2020: 0, 2021: 0, 2022: 7, 2023: best}


def test_null_and_zero_weights_have_their_own_reasons(table, pool, tmp_path):
    run = curate_plainly(tmp_path, pool, weight="source = 'shop'")
    shop, null = (table["source"] == "shop").sum(), table["source"].null_count()
    assert run.counts["dropped"] == {"no_weight": null, "zero_weight": 3000 - shop - null}
    assert run.counts["selected"] == run.counts["written"] == shop


def test_a_column_with_too_many_values_is_refused_before_matching(pool, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CATEGORIES", 2000)
    with pytest.raises(InputError, match="--balance-on key: it has over 2,000 values"):
        curate_plainly(tmp_path, pool, balance_on="key=even")
    assert not list(tmp_path.glob("run/work/match-*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"balance_on": "source"}, "not COLUMN=TARGET"),
        ({"balance_on": "source=evenly"}, "neither one of even, sqrt, pool nor a file"),
        ({"balance_on": ["year=even", "Year=pool"]}, "twice"),
        ({"balance_on": "licence=even"}, "needs 'licence', which no sample has"),
        ({"weight": "quality / avg(quality)"}, "--weight looks at one pair at a time"),
        ({"weight": "caption"}, "not a number"),
        ({"sampler": "top"}, "needs --size"),
        ({"threshold": 5}, "--threshold needs --keywords"),
        ({"method": "pooled", "target": "t.csv"}, "--target needs --keywords"),
    ],
)
def test_options_that_cannot_work_are_refused(pool, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        curate_plainly(tmp_path, pool, **options)


def test_values_that_are_only_spelt_apart_get_a_warning(tmp_path):
    pool = pools.write(tmp_path / "p.csv", "caption,kind\nx,Café\ny,café\nz,web\n")
    shares = pools.write(tmp_path / "t.csv", "value,weight\nCafe\u0301,1\ncafé,2\nweb,1")
    run = curate_plainly(tmp_path, pool, balance_on=f"kind={shares}", size=4)
    assert column(run, "copies") == [1, 2, 1]
    assert run.manifest["warnings"] == ["--balance-on kind: 'Café' and 'café' count as two values."]
