"""`--keep` and `--drop`."""

import json

import numpy as np
import polars as pl
import pytest

from equipoise.pipeline import CurateConfig, InputError, curate
from support import pools
from support.pools import column, curate_plainly, uid

pytestmark = pytest.mark.usefixtures("no_charts")
PAIRS, LISTED = 60, [3, 17, 41]
UIDS = [uid(n) for n in LISTED]


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    return pools.write_pool(tmp_path_factory.mktemp("pool"), shards=20, samples=3)[0]


def halves(uids):
    return [(int(each[:16], 16), int(each[16:], 16)) for each in uids]


WRITERS = {
    "subset.npy": lambda path: np.save(path, np.array(halves(UIDS), "u8,u8")),
    "matrix.npy": lambda path: np.save(path, np.array(halves(UIDS), "u8")),
    "texts.npy": lambda path: np.save(path, UIDS),
    "numbers.npy": lambda path: np.save(path, LISTED),
    "keys.txt": lambda path: path.write_text("000003\r\n000017 \r\n\r\n000041", "utf-16"),
    "files": lambda path: path.write_text("".join(f"pool/{n:06d}.jpg\n" for n in LISTED)),
    "upper.txt": lambda path: path.write_text("\n".join(["uid", *map(str.upper, UIDS)])),
    "bare.csv": lambda path: path.write_text("\n".join(map(str, LISTED))),
    "wide.csv": lambda path: pl.DataFrame({"note": "x", "uid": UIDS}).write_csv(path),
    "list.json": lambda path: path.write_text(json.dumps(UIDS)),
    "uids.parquet": lambda path: pl.DataFrame({"uid": UIDS}).write_parquet(path),
    "any.parquet": lambda path: pl.DataFrame({"mine": UIDS}).write_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_list_in_any_format_keeps_its_pairs(pool, tmp_path, name):
    WRITERS[name](tmp_path / name)
    run = curate_plainly(tmp_path, pool, keep=tmp_path / name, no_shards=True)
    assert column(run, "dropped") == [None if n in LISTED else "not_in_keep" for n in range(PAIRS)]
    assert run.manifest["warnings"] == []


def test_lists_combine_and_a_changed_one_is_noticed(pool, tmp_path):
    a, b, c, empty = (
        pools.write(tmp_path / f"{at}.txt", ids)
        for at, ids in enumerate(["1\n2\n99", "3", "2\n50", ""])
    )
    run = curate_plainly(tmp_path, pool, keep=[a, b], drop=[c, empty])
    assert run.counts["dropped"] == {"not_in_keep": PAIRS - 3, "in_drop": 1}
    assert run.manifest["warnings"] == [f"--keep {a}: 1 of its 3 ids are not in the pool."]
    pools.write(c, "other")
    with pytest.raises(InputError, match=r"2\.txt is new, changed or gone"):
        curate_plainly(tmp_path, pool, keep=[a, b], drop=[c, empty])
    run = curate_plainly(tmp_path, pool, drop=c, overwrite=True)
    assert (
        "none of its ids is in the pool. The pool's look like '000000'"
        in run.manifest["warnings"][0]
    )


def test_a_subset_from_metadata_is_resharded_with_its_repeats(pool, tmp_path):
    table = pl.DataFrame({"uid": map(uid, range(PAIRS)), "text": "a", "w": np.arange(PAIRS) ** 3})
    table.write_parquet(tmp_path / "m.parquet")
    first = curate(
        CurateConfig(pool=tmp_path / "m.parquet", method="none", weight="w", out=tmp_path / "m")
    )
    copies, options = (
        column(first, "copies"),
        {"keep": tmp_path / "m/subset.npy", "overwrite": True},
    )
    assert max(copies) > 2

    run = curate_plainly(tmp_path, pool, **options)
    assert column(run, "copies") == copies
    assert np.array_equal(np.load(f"{run.path}/subset.npy"), np.load(options["keep"]))
    assert len(pools.written(run)) == sum(copies)
    capped = curate_plainly(tmp_path, pool, **options, max_repeats=2)
    assert column(capped, "copies") == [min(each, 2) for each in copies]
    weighted = curate_plainly(tmp_path, pool, **options, weight="1")
    assert "served only as a filter" in weighted.manifest["warnings"][0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.array([{}]), "pickled objects"),
        (np.ones(3), r"shape \(3,\) and type float64"),
        (np.zeros(0, "u8,u8"), "lists no ids"),
        (np.array(["x"]), "none of its ids is in the pool.*the list's like 'x'"),
    ],
)
def test_a_list_that_cannot_serve_is_refused(pool, tmp_path, content, message):
    np.save(tmp_path / "ids.npy", content)
    with pytest.raises(InputError, match=message):
        curate_plainly(tmp_path, pool, keep=tmp_path / "ids.npy")
