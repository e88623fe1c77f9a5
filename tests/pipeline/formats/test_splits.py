import json
import re

import pytest

from equipoise.pipeline import InputError
from equipoise.pipeline.formats.splits import split_warnings, splits_of_paths
from support import layouts
from support.pools import curate_plainly, jpeg, write, write_files, written
from support.reading import Reading

pytestmark = pytest.mark.usefixtures("no_charts")

TRAIN, VALIDATION, TEST = "train", "validation", "test"


@pytest.mark.parametrize(
    "paths",
    [
        {"p/train-00000-of-00002.parquet": TRAIN, "p/validation-00000.parquet": VALIDATION},
        {"test/set-train-0000.tar": TRAIN, "test/Set_Val.tar": VALIDATION, "test/0.tar": None},
        {"p/val/train": VALIDATION, "p/train/test_tube": TRAIN},
        {"p/train_data/captions_val2017.json": VALIDATION, "p/other/a.json": None},
        {"test/train/shards/0.tar": TRAIN, "test/train/shards/1.tar": TRAIN},
        {"/dev/shm/pool/0.tar": None},
        {
            "test_run/contest.tar": None,
            "test_run/trainer.tar": None,
            "test_run/train_val.tar": None,
        },
    ],
)
def test_a_path_names_its_split_below_what_all_paths_share(paths):
    assert splits_of_paths(list(paths)) == list(paths.values())


def files(split, folder=""):
    return {f"{folder}0.jpg": jpeg(0), f"{folder}0.txt": f"a {split} dog"}


def merged(make):
    return {name: data for split in (TRAIN, TEST) for name, data in make(split).items()}


def with_json(split):
    return {
        f"{split[1]}.jpg": jpeg(0),
        f"{split[1]}.txt": f"a {split} dog",
        f"{split[1]}.json": json.dumps({"split": split}),
    }


POOLS = {
    "Parquet": merged(
        lambda s: {f"data/{s}-00000.parquet": layouts.parquet(jpg=[jpeg(0)], text=[f"a {s} dog"])}
    ),
    "tars": merged(lambda s: {f"set-{s}-0000.tar": layouts.tar(files(s))}),
    "folders": merged(lambda s: files(s, f"{s}/dog/")),
    "folders in a tar": {"0.tar": layouts.tar(merged(lambda s: files(s, f"set/{s}/")))},
    "paths in a table": merged(lambda s: {f"{s}/0.jpg": jpeg(0)})
    | {"t.csv": "image,text\ntrain/0.jpg,a train dog\ntest/0.jpg,a test dog\n"},
    "own column": {
        "train.parquet": layouts.parquet(
            jpg=[jpeg(0)] * 2, text=["a train dog", "x"], Split=[TRAIN, TEST]
        )
    },
    "own field": {"0.tar": layouts.tar(merged(with_json))},
    "unnamed": {"0.tar": layouts.tar(files(TRAIN)), "test.tar": layouts.tar(files(TEST))},
}


@pytest.mark.parametrize("kind", POOLS)
def test_mixed_splits_are_named_with_a_condition_that_leaves_the_training_pairs(tmp_path, kind):
    pool = write_files(tmp_path / "pool", POOLS[kind])
    (warning,) = split_warnings(Reading(pool).notes.splits, None)
    assert "'test'" in warning
    read = Reading(pool, where=re.search('--where "(.*)"', warning)[1])
    kept = [text for text, reason in zip(read.captions, read.dropped, strict=True) if not reason]
    assert kept == ["a train dog"]


def test_a_job_warns_until_its_condition_chooses_a_split(tmp_path):
    pool = write_files(tmp_path / "pool", POOLS["Parquet"])
    assert "splits 'test', 'train'" in curate_plainly(tmp_path, pool).manifest["warnings"][0]
    # A side table's name gives it no split of its own.
    side = write(tmp_path / "test.csv", "key,score\n0,1\n")
    run = curate_plainly(
        tmp_path, pool, where="split = 'train' AND score > 0", join=side, overwrite=True
    )
    assert [each["txt"] for each in written(run)] == [b"a train dog"]
    assert not any("split" in each for each in run.manifest["warnings"])


def test_a_split_that_is_called_by_another_name_is_pointed_out(tmp_path):
    pool = write_files(tmp_path / "pool", files(TRAIN, "train/") | files("val", "val/"))
    with pytest.raises(InputError, match="splits 'train', 'validation'"):
        curate_plainly(tmp_path, pool, where="split = 'val'")
    run = curate_plainly(tmp_path, pool, where="split != 'val'")
    assert "None is called 'val'" in run.manifest["warnings"][0]


def test_a_pool_without_splits_has_no_such_column(tmp_path):
    pool = write(tmp_path / "pool/t.csv", "text\na dog\n")
    with pytest.raises(InputError, match="--where needs 'split', which no sample has"):
        curate_plainly(tmp_path, pool, where="split = 'train'")


@pytest.mark.parametrize("pack", [dict, lambda files: {"0.tar": layouts.tar(files)}])
def test_a_class_is_no_split(tmp_path, pack):
    write_files(
        tmp_path / "pool", pack({f"{name}/0.jpg": jpeg(0) for name in ("train", "test tube")})
    )
    assert Reading(tmp_path / "pool", caption="folder").notes.splits == {""}
