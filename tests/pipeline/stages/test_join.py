import polars as pl
import pytest

from equipoise.pipeline import InputError
from equipoise.pipeline.stages.annotate.joining import lookup
from support import pools
from support.pools import column, curate_plainly, uid

pytestmark = pytest.mark.usefixtures("no_charts")
PAIRS = 120


@pytest.fixture(scope="module", params=["tars", "tables"])
def pool(request, tmp_path_factory):
    """Either way, several partitions."""
    folder = tmp_path_factory.mktemp("pool")
    if request.param == "tars":
        return pools.write_pool(folder, shards=40, samples=3)[0]
    for first in range(0, PAIRS, 3):
        rows = [(uid(n), f"{n:06d}", pools.caption(n), n % 400) for n in range(first, first + 3)]
        table = pl.DataFrame(rows, ["uid", "key", "caption", "width"], orient="row")
        table.write_parquet(folder / f"{first:03d}.parquet")
    return folder


def side(by="uid"):
    ids = [uid(n) if by == "uid" else f"{n:06d}" for n in range(PAIRS)]
    return pl.DataFrame({by: ids, "Score": [float(n) for n in range(PAIRS)]})


def shuffled(table):
    return table.sample(fraction=1, shuffle=True, seed=0)


@pytest.mark.parametrize(
    ("by", "name", "in_order"),
    [("uid", "s.parquet", True), ("uid", "s.csv", False), ("key", "s.jsonl", False)],
)
def test_joined_columns_serve_where_and_weight_in_any_row_order(
    pool, tmp_path, monkeypatch, by, name, in_order
):
    monkeypatch.setattr(lookup, "_ROWS_PER_BUCKET", 40)
    table = side(by) if in_order else shuffled(side(by))
    write = {"parquet": table.write_parquet, "csv": table.write_csv, "jsonl": table.write_ndjson}
    write[name[2:]](tmp_path / name)
    run = curate_plainly(
        tmp_path, pool, join=tmp_path / name, where="score >= 10 AND width < 100", weight="score"
    )
    kept = [n * (10 <= n < 100) for n in range(PAIRS)]
    assert column(run, "weight") == pytest.approx([n / sum(kept) for n in kept])
    assert run.counts["dropped"]["where"] == 30
    assert (
        run.manifest["joins"][0].items() >= {"by": by, "in_order": in_order, "missing": 0}.items()
    )
    assert not [each for each in run.manifest["warnings"] if name in each]


def test_missing_repeated_and_unused_keys_are_counted(pool, tmp_path):
    extra = pl.DataFrame({"uid": [uid(7), uid(7), "unknown"], "Score": [-1.0, -2.0, 3.0]})
    pl.concat([shuffled(side()[5:]), extra]).write_parquet(tmp_path / "s.parquet")
    run = curate_plainly(tmp_path, pool, join=tmp_path / "s.parquet", weight="score")
    assert column(run, "own_weight") == [None] * 5 + list(range(5, PAIRS))
    assert run.counts["dropped"]["no_weight"] == 5
    assert run.manifest["joins"][0].items() >= {"missing": 5, "repeated": 2, "unused": 1}.items()
    warnings = " ".join(run.manifest["warnings"])
    assert "5 pairs are missing" in warnings
    assert "2 of its rows repeat a uid" in warnings


@pytest.mark.parametrize(
    ("rows", "weights"),
    [
        ("a,1 a,2 b,3", [1, 2, 3]),
        ("b,3 a,1 a,2", [1, 2, 3]),
        ("b,3 a,1", [1, 1, 3]),
    ],
)
def test_the_captions_of_a_sample_share_its_row_or_take_one_each(tmp_path, rows, weights):
    pool = pools.write(
        tmp_path / "p.jsonl", '{"key":"a","text":["x","y"]}\n{"key":"b","text":["z"]}'
    )
    table = pools.write(tmp_path / "s.csv", "key,w\n" + rows.replace(" ", "\n"))
    assert column(curate_plainly(tmp_path, pool, join=table, weight="w"), "own_weight") == weights


def test_two_tables_join_and_their_files_may_differ_in_type(pool, tmp_path):
    (tmp_path / "parts").mkdir()
    side()[60:].cast({"Score": pl.Int32}).write_parquet(tmp_path / "parts/0.parquet")
    side()[:60].write_csv(tmp_path / "parts/1.csv")
    side("key").select("key", odd=pl.col("Score") % 2 == 1).write_parquet(tmp_path / "odd.parquet")
    tables = [tmp_path / "parts", tmp_path / "odd.parquet"]
    run = curate_plainly(tmp_path, pool, join=tables, where="odd", weight="score")
    assert column(run, "own_weight") == [n if n % 2 else None for n in range(PAIRS)]


def test_a_changed_table_is_noticed(pool, tmp_path):
    options = {"join": tmp_path / "s.csv", "where": "score < 5"}
    side().write_csv(options["join"])
    assert curate_plainly(tmp_path, pool, **options).counts["written"] == 5
    side().with_columns(pl.col("Score") - 10).write_csv(options["join"])
    with pytest.raises(InputError, match=r"s\.csv is new, changed or gone"):
        curate_plainly(tmp_path, pool, **options)
    assert curate_plainly(tmp_path, pool, **options, overwrite=True).counts["written"] == 15


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (["score,year\n1,2"], "needs a column `uid` or `key`"),
        (["uid,score\nabc,2"], "none of its rows has the uid of a pair.*'abc'"),
        ([f"uid,other\n{uid(0)},2"], "--weight needs 'score', which no sample has.*'other'"),
        ([f"uid,score\n{uid(0)},2"] * 2, r"both .*0\.csv and .*1\.csv have"),
        ([f"uid,score\n{uid(3)},-2"], "sample '000003'.* gives -2"),
        ([f"uid,score\n{uid(3)},inf"], "gives inf"),
        ([f"uid,score\n{uid(3)},high"], "the text 'high'"),
        ([f"uid,score\n{uid(3)},0"], "No pair has a weight"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(pool, tmp_path, tables, message):
    paths = [pools.write(tmp_path / f"{n}.csv", each) for n, each in enumerate(tables)]
    with pytest.raises(InputError, match=message):
        curate_plainly(tmp_path, pool, join=paths, weight="score")


@pytest.mark.parametrize(
    "table",
    [
        "key,kind,w\na,photo,0.5\nb,art,1.5",
        "# Exported today\n\nkey;kind;w\nb;art;1,5\na;photo;0,5",
    ],
)
def test_a_side_table_needs_no_caption_to_have_its_header_found(tmp_path, table):
    pool, table = (
        pools.write(tmp_path / "p.csv", "key,text\na,x\nb,y"),
        pools.write(tmp_path / "s.csv", table),
    )
    assert column(curate_plainly(tmp_path, pool, join=table, weight="w"), "own_weight") == [
        0.5,
        1.5,
    ]
