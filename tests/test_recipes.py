"""The commands of docs/recipes.md, on small inputs in the real layouts."""

import io
import json
import re
import shutil
import tarfile
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from PIL import Image, ImageFilter

from equipoise.pipeline import open_run
from support import flickr8k, pages, pools
from support.loaders import open_clips_samples
from support.photos import saved

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_charts")]
PAGE = pages.ROOT / "docs/recipes.md"


@pytest.fixture
def follow(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(pools.write_files(tmp_path / "reader", {".keep": b""}))
    # The budgets suit large pools. On these small ones they would keep every pair.
    budget = re.compile(r"(?<=--budget )[\d.]+M")
    return lambda heading: pages.follow(budget.sub("600", pages.section(PAGE, heading)), cli)


def kept(run):
    return open_run(run).samples().filter(pl.col("copies") > 0).collect()


def test_datacomps_metadata_becomes_a_subset_and_then_shards(follow, shared):
    source = shared / "data/flickr8k/siglip"
    table, vectors = pl.read_parquet(source / "00000.parquet"), np.load(source / "00000.npz")
    Path("metadata").mkdir()
    links = pl.format("https://example.test/{}.jpg", "uid")
    table.select("uid", "text", url=links).write_parquet("metadata/0a1b.parquet")
    arrays = {f"l14_{side}": vectors[f"siglip_{side}"] for side in ("img", "txt")}
    smaller = {name.replace("l14", "b32"): each[:, :512] for name, each in arrays.items()}
    np.savez("metadata/0a1b.npz", **arrays, **smaller)
    # One link in ten has failed to download.
    downloaded = table.filter(pl.int_range(pl.len()) % 10 > 0)
    members = [
        (f"{at:012}.{kind}", content)
        for at, (uid, text) in enumerate(downloaded.select("uid", "text").rows())
        for kind, content in (
            ("jpg", pools.jpeg(at)),
            ("json", f'{{"uid": "{uid}"}}'),
            ("txt", text),
        )
    ]
    pools.write("shards/00000000.tar", pools.tar_bytes(members))

    said = follow("From DataComp's metadata to shards")

    subset = np.load("chosen/subset.npy")
    assert subset.dtype == np.dtype("u8,u8")
    listed = Counter(f"{high:016x}{low:016x}" for high, low in subset.tolist())
    swapped = set(table.filter("swapped")["uid"])
    assert sum(listed[uid] for uid in swapped) / len(subset) < len(swapped) / len(table) / 2
    written = Counter(
        json.loads(each["json"])["uid"] for each in pools.written(open_run("curated"))
    )
    assert written == {uid: listed[uid] for uid in downloaded["uid"] if uid in listed}
    assert "chosen/subset.npy" in said
    assert "img2dataset" not in said


def test_open_clip_reads_what_is_curated_from_img2datasets_output(follow, shared, from_hub):
    from_hub("google/siglip-base-patch16-224")
    with tarfile.open(shared / "data/foreign-shards/cc12m.tar") as tar:
        cc12m = {each.name: tar.extractfile(each).read() for each in tar}
    rows = [json.loads(content) for name, content in cc12m.items() if name.endswith(".json")]
    pools.write("downloaded/00000.tar", pools.tar_bytes(cc12m.items()))
    pl.DataFrame(rows).write_parquet("downloaded/00000.parquet")
    pools.write("downloaded/00000_stats.json", json.dumps({"count": 32, "successes": 32}))

    follow(heading := "From img2dataset to open_clip")

    from open_clip_train.data import get_dataset_size
    from open_clip_train.params import parse_args

    run = open_run("curated")
    (trainer,) = pages.commands(
        re.search(r"(?s)python -m .*?(?=```)", pages.section(PAGE, heading))[0]
    )
    shards = parse_args(trainer[3:]).train_data.replace("99", f"{len(run.shards) - 1:02}")
    assert get_dataset_size(shards) == (32, len(run.shards))
    expected = kept("curated").select(pl.col("caption").repeat_by("copies").explode())
    assert sorted(open_clips_samples(shards)) == sorted(expected["caption"])


def test_prompts_aim_the_selection_and_test_images_stay_out(follow, shared, from_hub):
    from_hub("facebook/dinov2-small")
    from_hub("sentence-transformers/all-MiniLM-L6-v2")
    photos = flickr8k.photos(shared, 300)
    for at, each in enumerate(photos):
        pools.write_files(Path("pool"), {f"{at}.jpg": each.jpeg, f"{at}.txt": each.captions[0]})
    leaked = Image.open(io.BytesIO(photos[3].jpeg)).resize((120, 120))
    pools.write("test-images/beach.jpg", saved(leaked))

    follow("Selecting for your own task")

    pairs = open_run("curated").samples().collect()
    assert pairs.filter(dropped="excluded")["key"].to_list() == ["3"]
    on_task = pairs.filter(pl.col("caption").str.contains("(?i)bik|cycl"))
    assert on_task["copies"].mean() > 2 * pairs["copies"].mean()


@pytest.fixture
def captions(follow, shared):
    """Flickr8k as `pool`, with its words as `metadata.json`. Gives each caption's words."""
    Path("pool").symlink_to(shared / "data/flickr8k/pool")
    texts = [each.captions[0] for each in flickr8k.photos(shared, 6000)]
    words = [{word for word in text.split() if word.isalpha()} for text in texts]
    Path("metadata.json").write_text(json.dumps(sorted(set().union(*words))))
    return words


def test_metaclips_rule_keeps_every_pair_with_a_rare_keyword(follow, captions):
    follow("MetaCLIP's curation")

    assert open_run("curated").counts["written"] == sum(map(bool, captions))
    run, counts = open_run("smaller"), Counter(word for words in captions for word in words)
    copies, threshold = pools.column(run, "copies"), run.manifest["resolved"]["threshold"]
    assert max(copies) == 1
    assert sum(copies) < open_run("curated").counts["written"]
    rare = [any(counts[word] < threshold / 2 for word in words) for words in captions]
    assert {each for each, is_rare in zip(copies, rare, strict=True) if is_rare} == {1}


def test_the_papers_recipe_resamples_toward_the_target(follow, captions):
    follow("The paper's recipe")

    run = open_run("curated")
    outcome = run.manifest["outcome"]
    assert len(pools.written(run)) == len(captions) > run.counts["selected"]
    assert kept("curated")["caption"].is_unique().all()
    assert outcome["curated_distance"] < outcome["pool_distance"]


def test_datasets_loads_the_small_set_without_the_bad_photos(follow, shared):
    import datasets

    shutil.copytree(pages.ROOT / "examples", "examples")
    photos = flickr8k.photos(shared, 260)
    # Our copies are small. Enlarging them by whole pixels keeps them sharp.
    images = [
        Image.open(io.BytesIO(each.jpeg)).resize((640, 640), Image.NEAREST) for each in photos
    ]
    files = {f"{at}.jpg": saved(image) for at, image in enumerate(images)}
    files |= {f"{at}.txt": each.captions[0] for at, each in enumerate(photos)}
    files["0.jpg"] = saved(images[0].filter(ImageFilter.GaussianBlur(8)))
    files["1.jpg"] = photos[1].jpeg
    files["2.jpg"] = files["2.jpg"][:2000]
    files["3.jpg"] = saved(images[4].resize((600, 600)))
    files["5.jpg"] = saved(images[5].resize((1280, 1280), Image.NEAREST), "PNG")
    pools.write_files(Path("photos"), files)

    follow("A small set for a diffusion model")

    reasons = dict(open_run("curated").samples().select("key", "dropped").collect().rows())
    assert [reasons[key] for key in "0123"] == ["where", "where", "bad_image", "duplicate"]
    rows = datasets.load_dataset(
        "imagefolder", data_files={"train": "train/**"}, cache_dir="cache", split="train"
    )
    assert len(rows) == 200
    assert sorted(rows["text"]) == sorted(kept("curated")["caption"])
    assert {row["image"].size for row in rows} <= {(640, 640), (1024, 1024)}
