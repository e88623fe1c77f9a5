"""A join never attaches another pair's row: ids in other spellings, and captions that differ."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from equipoise.pipeline import InputError, ScoreConfig, score
from equipoise.pipeline.formats.fields.caption_hashes import hash_captions
from equipoise.pipeline.stages.annotate.joining import lookup
from support import pools
from support.pools import column, curate_plainly, jpeg, uid
from support.vectors import topics, write_vectors

pytestmark = pytest.mark.usefixtures("no_charts")
PAIRS = 24


def table_pool(folder, keys):
    path = folder / "pool.parquet"
    pl.DataFrame({"key": keys, "text": [f"caption {n}" for n in range(len(keys))]}).write_parquet(
        path
    )
    return path


def joined(folder, pool, table, **options):
    pl.DataFrame(table).write_parquet(path := folder / "side.parquet")
    run = curate_plainly(folder, pool, join=path, weight="w", overwrite=True, **options)
    return column(run, "own_weight"), " ".join(run.manifest["warnings"])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["000000000", "000000007", "100000000"], [0, 7, 100_000_000]),
        (["000", "007", "12000000000000"], [0.0, 7.0, 1.2e13]),
        (["0", "7", "1000000"], ["0.0", "7.0", "1e+06"]),
        (["00000", "00007", "00010"], ["00000.jpg", "00007.JPG", "00010.png"]),
        (["a.b", "c", "d"], ["/data/a.b.jpg", "/data/c.jpg", "/data/d.jpg"]),
        (["cats/0", "dogs/0", "0"], [r"C:\p\cats\0.jpg", r"C:\p\dogs\0.jpg", r"C:\p\0.jpg"]),
        (["x/a.jpg", "x/y/b.jpg", "x/c.jpg"], ["a", "b", "c"]),
        (["caf\u00e9", "b", "c"], ["./cafe\u0301", "./b", "./c"]),
        ([uid(n) for n in range(3)], [uid(n).upper() for n in range(3)]),
        (
            ["ab" * 16, "cd" * 16, "ef" * 16],
            [f"{x * 4}-{x * 2}-{x * 2}-{x * 2}-{x * 6}" for x in ("ab", "cd", "ef")],
        ),
    ],
)
def test_ids_meet_across_spellings_that_leave_no_doubt(tmp_path, ours, theirs):
    pool = table_pool(tmp_path, ours)
    assert joined(tmp_path, pool, {"id": theirs, "w": [1, 2, 3]})[0] == [1, 2, 3]
    assert joined(tmp_path, pool, {"id": theirs[::-1], "w": [3, 2, 1]})[0] == [1, 2, 3]


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (["07", "007"], ["7"], "'7' could mean '07' or '007'"),
        (["cats/0", "dogs/0"], ["0"], "'0' could mean 'cats/0' or 'dogs/0'"),
        (["0", "1"], ["train/0.jpg", "val/0.jpg"], "'0' could mean 'train/0.jpg' or 'val/0.jpg'"),
        (["cats/0", "cats/1"], ["dogs/0"], "none of its rows.*'cats/0'.*'dogs/0'.*--join-on"),
        (["a.jpg", "b.jpg"], ["a.png"], "none of its rows"),
        (["Abc", "Def"], ["abc"], "none of its rows"),
        (["9007199254740993", "1"], ["9.007199254740993e+15"], "none of its rows"),
    ],
)
def test_ids_that_may_be_different_are_not_bridged(tmp_path, ours, theirs, message):
    with pytest.raises(InputError, match=message):
        joined(tmp_path, table_pool(tmp_path, ours), {"id": theirs, "w": [1] * len(theirs)})


def test_an_exact_id_wins_where_padding_tells_ids_apart(tmp_path):
    weights, _ = joined(
        tmp_path, table_pool(tmp_path, ["7", "007", "08"]), {"id": ["7", "8"], "w": [1, 2]}
    )
    assert weights == [1, None, None]


def test_loose_files_join_by_path_and_by_name_only_in_order_with_a_warning(tmp_path):
    names = [f"{folder}/{n}" for folder in ("a_cat", "b_dog") for n in range(2)]
    for number, name in enumerate(names):
        pools.write_files(tmp_path / "p", {f"{name}.jpg": jpeg(number), f"{name}.txt": name})
    assert joined(tmp_path, tmp_path / "p", {"key": names[::-1], "w": [4, 3, 2, 1]}) == (
        [1, 2, 3, 4],
        "",
    )
    weights, warnings = joined(tmp_path, tmp_path / "p", {"key": [0, 1, 0, 1], "w": [1, 2, 3, 4]})
    assert weights == [1, 2, 3, 4]
    assert "2 of its rows repeat a key" in warnings


@pytest.mark.parametrize("compared", [10**6, 600])
def test_keys_that_repeat_between_partitions_are_counted_on_the_fast_path(
    tmp_path, monkeypatch, compared
):
    monkeypatch.setattr(lookup, "_IDS_COMPARED", compared)
    for number in range(40):
        pools.write(
            tmp_path / f"p/{number:02d}.csv",
            "key,text\n" + "".join(f"{number % 20}-{n},a\n" for n in range(50)),
        )
    keys = pl.read_csv(tmp_path / "p/*.csv")["key"]
    pl.DataFrame({"key": keys, "w": 1}).write_parquet(tmp_path / "s.parquet")
    (join,) = curate_plainly(
        tmp_path, tmp_path / "p", join=tmp_path / "s.parquet", weight="w"
    ).manifest["joins"]
    assert join["in_order"]
    assert join["repeated"] == pytest.approx(1000, rel=0.2 * (compared < len(keys)))


def download(folder, order, clean=str):
    """Tars as img2dataset writes them: the keys are positions, and the URLs name the pairs."""
    members = {}
    for place, n in enumerate(order):
        url = json.dumps({"url": f"http://example.invalid/{n}.jpg", "source_id": n})
        own = {"jpg": jpeg(n), "txt": clean(f"Caption &amp; {n}"), "json": url}
        members |= {f"{place:09d}.{kind}": content for kind, content in own.items()}
    return pools.write(folder / "0.tar", pools.tar_bytes(members.items()))


@pytest.fixture(scope="module")
def scores(tmp_path_factory):
    """Made from a table of metadata, with each pair's own number in the column `n`."""
    folder = tmp_path_factory.mktemp("scores")
    rows = [
        (f"{n:09d}", f"Caption &amp; {n}", f"http://example.invalid/{n}.jpg") for n in range(PAIRS)
    ]
    pl.DataFrame(rows, ["key", "caption", "url"], orient="row").write_parquet(folder / "m.parquet")

    def number(batch):
        return {"n": [int(each) for each in batch.keys]}

    return score(ScoreConfig(pool=folder / "m.parquet", scorer=number, out=folder / "s")).path


@pytest.mark.parametrize("clean", [False, True])
def test_scores_of_metadata_serve_its_tars(scores, tmp_path, clean):
    pool = download(tmp_path, range(PAIRS - 2), lambda text: f" {text.lower()}\r\n")
    run = curate_plainly(tmp_path, pool, scores=scores, weight="1 + n", clean=clean)
    assert column(run, "own_weight") == list(range(1, PAIRS - 1))
    assert run.manifest["joins"][0]["verified"] == PAIRS - 2
    assert not [each for each in run.manifest["warnings"] if scores in each]


@pytest.mark.parametrize(
    ("order", "count"),
    [
        (range(PAIRS)[::-1], 24),
        ([*range(22), 23], 1),
        ([*range(12), 21, *range(13, 21), 12, 22, 23], 2),
    ],
)
def test_scores_of_another_download_are_refused_and_join_by_url_or_caption(
    scores, tmp_path, order, count
):
    pool, options = download(tmp_path, order), {"scores": scores, "weight": "1 + n"}
    with pytest.raises(InputError, match=f"{count} of the .* another caption.*--join-on url"):
        curate_plainly(tmp_path, pool, **options)
    with pytest.raises(InputError, match="another caption"):
        curate_plainly(tmp_path, pool, **options, join_on="key", overwrite=True)
    for by in ("url", "caption", "source_id=key"):
        run = curate_plainly(tmp_path, pool, **options, join_on=by, overwrite=True)
        assert column(run, "own_weight") == [1 + n for n in order]


def test_a_tables_captions_are_compared_unless_the_user_vouches_for_its_keys(tmp_path):
    pool = table_pool(tmp_path, ["0", "1"])
    table = {"key": [0, 1], "caption": ["caption 1", "caption 0"], "w": [1, 2]}
    with pytest.raises(
        InputError, match=r"2 of the 2 rows .* sample '0', 'caption 0'.*--join-on key"
    ):
        joined(tmp_path, pool, table)
    weights, warnings = joined(tmp_path, pool, table, join_on="key")
    assert (weights, "joined all the same" in warnings) == ([1, 2], True)
    assert joined(tmp_path, pool, table, join_on="caption") == ([2, 1], "")
    # With --caption, the table's usual column may hold other captions than those in use.
    assert joined(tmp_path, pool, table, caption="text") == ([1, 2], "")


def test_one_caption_of_a_sample_verifies_the_row_of_all(tmp_path):
    pool = pools.write(
        tmp_path / "p.jsonl", '{"key":"a","text":["x","y"]}\n{"key":"b","text":["z"]}'
    )
    table = {"key": ["a", "b"], "w": [1, 2]}
    assert joined(tmp_path, pool, table | {"text": ["y", "z"]})[0] == [1, 1, 2]
    with pytest.raises(InputError, match="2 of the 3 rows"):
        joined(tmp_path, pool, table | {"text": ["z", "z"]})


@pytest.mark.parametrize(
    ("join_on", "message"),
    [
        ("url=link", "needs 'url', which no sample of the pool has. They have 'key', 'text'"),
        ("text=name", "needs 'name', which .* does not have. It has 'id', 'link', 'w'"),
        ("key=", "is not COLUMN or POOL=TABLE"),
    ],
)
def test_a_column_to_join_on_must_exist(tmp_path, join_on, message):
    with pytest.raises(InputError, match=message):
        joined(
            tmp_path,
            table_pool(tmp_path, ["0"]),
            {"id": [0], "link": ["a"], "w": [1]},
            join_on=join_on,
        )


def test_scores_of_format_1_are_trusted_only_on_their_own_files(tmp_path):
    table, images, texts = topics(40)
    pool = write_vectors(
        tmp_path / "pool", table.drop("uid").with_row_index("key"), images, texts, files=1
    )
    folder = Path(score(ScoreConfig(pool=pool, out=tmp_path / "s")).path)
    stored = pl.read_parquet(file := folder / "00000000.parquet").drop("caption_hash")
    stored.write_parquet(file)
    run = curate_plainly(tmp_path, pool, scores=folder, weight="2 + cosine")
    assert column(run, "own_weight") == pytest.approx((2 + stored["cosine"]).to_list())
    assert not any("verify" in each for each in run.manifest["warnings"])
    run = curate_plainly(
        tmp_path, shutil.copytree(pool, tmp_path / "copy"), scores=folder, overwrite=True
    )
    assert any("nothing to verify their pairs by" in each for each in run.manifest["warnings"])


def test_the_hash_of_a_caption_is_its_plain_definition():
    def plain(caption):
        value = 0
        for byte in caption.encode().lower():
            if byte >= 0x80 or chr(byte).isalnum():
                code = int.from_bytes(hashlib.sha256(bytes([byte])).digest()[:8]) | 1
                value = ((value << 1 | value >> 63) + code) % 2**64
        return value or None

    rng = np.random.default_rng(0)
    captions = [
        "".join(rng.choice(list("aAb1 ,\n小é"), size)) for size in rng.integers(0, 200, 300)
    ]
    found = hash_captions(pa.array(["skipped", *captions, None], pa.large_string())[1:])
    assert found.view(pa.uint64()).to_pylist() == [*map(plain, captions), None]
