import polars as pl
import pytest

from equipoise.pipeline import InputError
from equipoise.pipeline.stages.filter import dedup as dedup_step
from equipoise.pipeline.stages.write import subset
from support import pools
from support.pools import column, curate_in, jpeg, tar_bytes, write

PAIRS = [(number % 23, f"dog {number % 10}") for number in range(300)]


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pool")
    for shard in range(50):
        members = [
            member
            for key in range(6 * shard, 6 * shard + 6)
            for member in (
                (f"{key}.jpg", jpeg(PAIRS[key][0])),
                (f"{key}.txt", PAIRS[key][1]),
                (f"{key}.json", f'{{"n": {key}}}'),
            )
        ]
        write(folder / f"{shard:03d}.tar", tar_bytes(members))
    return folder


@pytest.mark.parametrize("relayed", [False, True])
@pytest.mark.parametrize(
    ("dedup", "part"), [("image", slice(1)), ("caption", slice(1, 2)), ("pair", slice(2))]
)
def test_dedup_keeps_the_first_that_passed_where(pool, tmp_path, monkeypatch, dedup, part, relayed):
    if relayed:
        monkeypatch.setattr("equipoise.core.output.exchange._DIRECT_READS_PER_TASK", 0)
    monkeypatch.setattr(dedup_step, "_PAIRS_PER_BUCKET", 50)
    run = curate_in(tmp_path, pool, dedup=dedup, where="n >= 5", no_shards=True)
    identities = [pair[part] for pair in PAIRS[5:]]
    repeats = [
        "duplicate" if each in identities[:at] else None for at, each in enumerate(identities)
    ]
    assert run.manifest["outputs"]["samples"] > 3
    assert column(run, "dropped") == ["where"] * 5 + repeats
    assert run.keywords()["count"].sum() == repeats.count(None)
    firsts = [
        why and 5 + identities.index(each) for why, each in zip(repeats, identities, strict=True)
    ]
    assert column(run, "duplicate_of_row") == [None] * 5 + firsts
    assert column(run, "duplicate_of") == [None] * 5 + [each and str(each) for each in firsts]


def test_exclude_drops_exact_copies_of_images_in_any_evaluation_set(pool, tmp_path):
    write(tmp_path / "wds/test/0.tar", tar_bytes([("s0.webp", jpeg(3)), ("s0.cls", "1")]))
    write(tmp_path / "wds/test/nshards.txt", "1")
    write(tmp_path / "wds/classnames.txt", "dog")
    write(tmp_path / "folder/dogs/x.JPEG", jpeg(4))
    write(tmp_path / "folder/dogs/near.jpg", jpeg(5) + b"\0")
    run = curate_in(tmp_path, pool, exclude=[tmp_path / "wds", tmp_path / "folder"], no_shards=True)
    assert column(run, "dropped") == ["excluded" if image in (3, 4) else None for image, _ in PAIRS]
    assert column(run, "excluded_by")[:6] == [None, None, None, "s0", "dogs/x", None]
    assert not any("not read" in warning for warning in run.manifest["warnings"])


def test_an_excluded_set_inside_the_pool_is_still_read_and_counted(pool, tmp_path):
    run = curate_in(tmp_path, pool, exclude=pool / "000.tar", no_shards=True)
    assert column(run, "dropped") == ["excluded" if image < 6 else None for image, _ in PAIRS]


def test_image_filters_are_refused_where_there_are_no_images(pool, tmp_path):
    table = write(tmp_path / "t.csv", "caption\na dog\n")
    with pytest.raises(InputError, match="need images, and the pool has none"):
        curate_in(tmp_path, table, dedup="image")
    with pytest.raises(InputError, match="--exclude names no images"):
        curate_in(tmp_path, pool, exclude=table)


def test_the_subset_is_merged_in_order_through_a_small_window(tmp_path, monkeypatch):
    monkeypatch.setattr(subset, "_ROWS_IN_MEMORY", 12)
    run = curate_in(tmp_path, *pools.write_pool(tmp_path), size=700, no_shards=True)
    uids = [
        pools.uid(int(key))
        for key, copies in run.samples().select("key", "copies").collect().rows()
        for _ in range(copies)
    ]
    assert [f"{high:016x}{low:016x}" for high, low in run.subset()] == sorted(uids)


def test_no_subset_is_written_when_only_some_samples_have_a_uid(tmp_path):
    run = curate_in(tmp_path, write(tmp_path / "t.csv", f"uid,caption\n{'a' * 32},dog\n7,cat\n"))
    assert run.subset() is None
    assert "only 1 of 2 samples have a uid" in run.manifest["warnings"][0]


def test_exclusion_sees_every_image_of_a_sample(tmp_path):
    members = [*pools.sample(1), *pools.sample(2), ("000002.seg.png", pools.jpeg(9))]
    pool = pools.write(tmp_path / "0.tar", pools.tar_bytes(members))
    pools.write(tmp_path / "test/a.jpg", pools.jpeg(9))
    run = pools.curate_plainly(tmp_path, pool, exclude=tmp_path / "test")
    assert pools.column(run, "dropped") == [None, "excluded"]


def test_captions_that_only_share_a_hash_are_not_duplicates(tmp_path, monkeypatch):
    monkeypatch.setattr(
        pl.Series, "hash", lambda texts: pl.zeros(len(texts), pl.UInt64, eager=True)
    )
    table = write(tmp_path / "t.csv", "caption\na dog\na cat\na dog\n")
    run = curate_in(tmp_path, table, dedup="caption")
    assert pools.column(run, "duplicate_of_row") == [None, None, 0]
