"""Real loaders read the shards, and lose just what the warnings say."""

import json
import math
from contextlib import nullcontext
from pathlib import Path

import polars as pl
import pytest

from support.loaders import open_clips_samples
from support.photos import every_format, photo, saved
from support.pools import curate_plainly, tar_bytes, write

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_charts")]


def pool_of(folder, images):
    """Each sample's caption is its number, and every third has Python's NaN in its JSON."""
    members = [
        (f"{at}.{name}", content)
        for at, image in enumerate(images)
        for name, content in (
            image,
            ("txt", str(at)),
            ("json", json.dumps({"score": 0.5 if at % 3 else math.nan})),
        )
    ]
    return write(folder / "pool.tar", tar_bytes(members))


@pytest.fixture
def mixed(tmp_path):
    return pool_of(tmp_path, every_format().items())


def open_clips_captions(run):
    return sorted(map(int, open_clips_samples("::".join(run.shards))))


def test_open_clip_skips_what_the_warning_counts_and_nothing_after_conversion(tmp_path, mixed):
    run = curate_plainly(tmp_path, mixed, shard_size=5)
    assert open_clips_captions(run) == [0, 1, 2, 3, 4]
    assert "skips 4 of the 9" in run.manifest["warnings"][0]
    run = curate_plainly(tmp_path, mixed, shard_size=5, image_format="jpg", overwrite=True)
    assert open_clips_captions(run) == list(range(9))


def with_datasets(run):
    import datasets

    cache = str(Path(run.path).parent / "cache")
    return datasets.load_dataset(
        "webdataset", data_files=run.shards, cache_dir=cache, split="train"
    )


def test_datasets_loses_what_the_warning_counts_and_nothing_after_conversion(tmp_path):
    images = [("jpg", saved(photo(seed))) for seed in range(18)]
    pool = pool_of(tmp_path, images + [("png", saved(photo(0), "PNG"))] * 2)
    run = curate_plainly(tmp_path / "mixed", pool)
    rows = with_datasets(run)
    assert ("png" in rows.column_names, list(rows["jpg"]).count(None)) == (False, 2)
    assert "18 jpg, 2 png" in run.manifest["warnings"][0]
    assert "at least 2 images" in run.manifest["warnings"][0]

    rows = with_datasets(curate_plainly(tmp_path / "one", pool, image_format="jpg", max_side=80))
    found = {int(row["txt"]): (row["jpg"].size, row["json"]["score"]) for row in rows}
    assert found == {at: ((80, 60), 0.5 if at % 3 else None) for at in range(20)}


def test_ray_data_reads_every_converted_sample_whole(tmp_path, mixed, embedded_ray):
    import ray.data

    run = curate_plainly(tmp_path, mixed, image_format="png", max_side=80, size=18, shard_size=9)
    rows = ray.data.read_webdataset(run.shards).take_all()
    found = sorted((int(row["txt"]), row["png"].shape, row["json"]["score"]) for row in rows)
    assert found == [(at, (60, 80, 3), 0.5 if at % 3 else None) for at in range(9) for _ in "ab"]


def test_datasets_refuses_a_sparse_field_only_when_the_warning_says_so(tmp_path):
    from datasets.exceptions import DatasetGenerationError

    scores = [0.5] * 2 + [math.nan] * 18
    table = pl.DataFrame({"image": [saved(photo(0))] * 20, "text": "a", "score": scores})
    table.write_parquet(pool := tmp_path / "t.parquet")
    outcomes = set()
    for seed in range(6):
        run = curate_plainly(tmp_path / str(seed), pool, seed=seed, shard_size=10)
        is_warned = "have values later: 2 score." in str(run.manifest["warnings"])
        with pytest.raises(DatasetGenerationError) if is_warned else nullcontext():
            assert len(with_datasets(run)) == 20
        outcomes.add(is_warned)
    assert outcomes == {True, False}
