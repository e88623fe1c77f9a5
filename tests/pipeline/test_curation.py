"""The whole job, against the contract, reference values and the real readers of its output."""

import json
import tarfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from equipoise.pipeline import CurateConfig, InputError, curate, open_run
from support import pools
from support.pools import column, curate_in, written


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    return pools.write_pool(tmp_path_factory.mktemp("pool"))


@pytest.fixture(scope="module")
def run(pool, tmp_path_factory):
    options = {"method": "pooled", "threshold": 10, "size": 333, "shard_size": 50}
    return curate_in(tmp_path_factory.mktemp("run"), *pool, **options)


@pytest.mark.slow
def test_every_method_agrees_with_the_reference_values(shared, tmp_path):
    expected = json.loads((shared / "expected/curation.json").read_text())
    for method in expected["methods"]:
        run = curate_in(
            tmp_path,
            shared / expected["input"],
            shared / expected["keywords"],
            caption="title",
            match="metaclip",
            threshold=20,
            method=method["method"],
            rounds=method["rounds"],
            overwrite=True,
        )
        weights = np.array(column(run, "weight"))
        assert weights[expected["rows"]] == pytest.approx(method["weights_at_rows"], rel=1e-6)
        assert weights.max() == pytest.approx(method["max_weight"], rel=1e-6)
        assert 1 / (weights**2).sum() == pytest.approx(method["effective_size"], rel=1e-6)
        assert run.rounds()["effective_size"][-1] == pytest.approx(
            method["effective_size"], rel=1e-6
        )
    counts = dict(run.keywords().filter(pl.col("count") > 0).select("keyword", "count").rows())
    assert (run.counts["read"], run.counts["matched"]) == (expected["read"], expected["matched"])
    assert (sum(counts.values()), len(counts)) == (expected["matches"], expected["keywords_seen"])
    assert expected["top_counts"].items() <= counts.items()


@pytest.mark.slow
def test_real_photos_keep_their_bytes_and_get_each_of_their_captions(shared, tmp_path):
    source = shared / "data/flickr8k/pool/00000.tar"
    run = curate_in(tmp_path, source, ["dog", "man", "beach"], caption="json.captions", size=500)
    with tarfile.open(source) as tar:
        members = {member.name: tar.extractfile(member).read() for member in tar}
    assert run.counts["read"] == 5000
    for sample in written(run):
        key = sample["key"].split("_")[2]
        assert sample["jpg"] == members[f"{key}.jpg"]
        assert sample["original_txt"] == members[f"{key}.txt"]
        assert sample["txt"].decode() in json.loads(members[f"{key}.json"])["captions"]


def test_every_pair_read_is_written_or_counted_under_a_reason(run):
    samples, counts = run.samples().collect(), run.counts
    assert samples["key"].to_list() == [f"{number:06d}" for number in range(400)]
    assert counts["read"] == 400 == counts["selected"] + sum(counts["dropped"].values())
    assert counts["dropped"] == Counter(samples["dropped"].drop_nulls())
    assert counts["written"] == 333 == samples["copies"].sum() == len(written(run))
    assert (samples["dropped"].is_null() == (samples["copies"] > 0)).all()
    assert samples["weight"].sum() == pytest.approx(1)


def test_the_tables_have_the_documented_columns(run):
    assert run.samples().collect_schema() == {
        "source": pl.String,
        "key": pl.String,
        "caption": pl.String,
        "keywords": pl.List(pl.String),
        "weight": pl.Float64,
        "copies": pl.Int64,
        "dropped": pl.String,
    }
    names = ["keyword", "count", "observed", "target", "balanced", "curated_count", "curated"]
    assert run.keywords().columns == names
    assert run.keywords()["keyword"].to_list() == pools.WORDS
    assert run.keywords()["balanced"].is_null().all()


def test_curated_counts_are_those_of_the_captions_in_the_shards(run):
    captions = [f" {sample['txt'].decode()} " for sample in written(run)]
    real = [sum(f" {word} " in caption for caption in captions) for word in pools.WORDS]
    assert run.keywords()["curated_count"].to_list() == real


def test_an_output_key_leads_back_to_its_row_and_source(run):
    samples, keys = run.samples().collect(), [sample["key"] for sample in written(run)]
    assert len(set(keys)) == len(keys)
    for sample in written(run):
        row, copy, key = sample["key"].split("_")
        assert samples["key"][int(row)] == key
        assert int(copy) < samples["copies"][int(row)]
        source = {name.split(".")[1]: content for name, content in pools.sample(int(key))}
        assert sample["jpg"] == source["jpg"]
        assert (sample["json"].decode(), sample["txt"].decode()) == (source["json"], source["txt"])


def test_shards_are_even_and_each_mixes_the_whole_pool(run):
    sizes = json.loads(Path(run.path, "shards/sizes.json").read_text())
    assert list(sizes) == [f"{number:08d}.tar" for number in range(7)]
    assert set(sizes.values()) == {47, 48}
    for name, size in sizes.items():
        with tarfile.open(Path(run.path, "shards", name)) as tar:
            rows = [int(member.name[:12]) for member in tar if member.name.endswith(".jpg")]
        assert len(rows) == size
        assert {row // 160 for row in rows} == {0, 1, 2}
        assert abs(np.corrcoef(rows, range(size))[0, 1]) < 0.5


def test_subset_has_the_sorted_uid_of_every_copy(run):
    uids = sorted(json.loads(sample["json"])["uid"] for sample in written(run))
    subset = np.load(Path(run.path, "subset.npy"))
    assert subset.dtype == np.dtype("u8,u8")
    assert [f"{high:016x}{low:016x}" for high, low in subset] == uids
    assert np.array_equal(run.subset(), subset)


def test_webdataset_reads_the_shards(run):
    import webdataset

    samples = list(webdataset.WebDataset(run.shards, shardshuffle=False).decode("pil"))
    assert [sample["txt"].encode() for sample in samples] == [each["txt"] for each in written(run)]
    assert {sample["jpg"].size for sample in samples} == {(8, 8)}


def test_open_clip_trains_from_the_shards_and_finds_their_size(run, monkeypatch):
    from open_clip import get_tokenizer
    from open_clip.model_traits import CLIP_TRAITS
    from open_clip_train import data
    from open_clip_train.params import parse_args
    from torchvision.transforms import ToTensor

    # open_clip asks for webdataset ≤ 0.2.86. Later ones send an empty marker after every shard,
    # which its loader trips over whatever the shard holds.
    monkeypatch.setattr(data, "tar_file_expander", partial(data.tar_file_expander, eof_value=None))
    shards = f"{run.path}/shards/{{00000000..00000006}}.tar"
    arguments = parse_args(["--train-data", shards, "--batch-size", "9", "--workers", "1"])
    arguments.world_size = 1
    text = {"tokenizer": get_tokenizer("ViT-B-32"), "model_traits": CLIP_TRAITS}
    loader = data.get_wds_dataset(arguments, ToTensor(), is_train=True, **text).dataloader
    batches = [list(batch.values() if isinstance(batch, dict) else batch) for batch in loader]
    assert loader.num_samples == 333
    assert sum(len(batch[0]) for batch in batches) == 333


def test_the_seed_changes_the_draw_and_not_the_weights(run, pool, tmp_path):
    other = curate(CurateConfig(**{**run.options, "seed": 1}, out=tmp_path / "run"))
    assert column(other, "weight") == column(run, "weight")
    assert column(other, "copies") != column(run, "copies")


def test_no_shards_gives_the_same_reports(run, tmp_path):
    other = curate(CurateConfig(**{**run.options, "no_shards": True}, out=tmp_path / "run"))
    assert other.shards == []
    assert pools.digests(other.path) == pools.digests(
        run.path, ("work", "run.json", "report.", "shards")
    )


@pytest.mark.parametrize("cap", [1, 2])
def test_max_repeats_caps_the_copies_and_keeps_the_size(pool, tmp_path, cap):
    run = curate_in(
        tmp_path, *pool, method="pooled", threshold=5, size=250, max_repeats=cap, no_shards=True
    )
    assert max(column(run, "copies")) == cap
    assert sum(column(run, "copies")) == 250


def test_the_multinomial_sampler_draws_exactly_the_size(pool, tmp_path):
    run = curate_in(tmp_path, *pool, sampler="multinomial", size=100_000, no_shards=True)
    weights, copies = np.array(column(run, "weight")), np.array(column(run, "copies"))
    assert copies.sum() == 100_000
    assert np.all(np.abs(copies - 100_000 * weights) <= 5 * np.sqrt(100_000 * weights))
    assert np.abs(copies - 100_000 * weights).max() > 2


def test_metaclip_keeps_pairs_once_and_a_size_alone_sets_its_threshold(pool, tmp_path):
    def metaclip(**options):
        return curate_in(
            tmp_path, *pool, method="metaclip", no_shards=True, overwrite=True, **options
        )

    solved = metaclip(size=150)
    threshold = solved.manifest["resolved"]["threshold"]
    assert (solved.counts["written"], max(column(solved, "copies"))) == (150, 1)
    assert metaclip(threshold=threshold - 1).counts["written"] <= 150
    kept = metaclip(threshold=threshold)
    assert kept.counts["selected"] == kept.counts["written"] >= 150


def test_a_target_table_sets_the_marginal_and_an_absent_keyword_is_reported(pool, tmp_path):
    target = pools.write(tmp_path / "target.csv", "keyword,weight\ndog,1\ncat,3\nunicorn,4\n")
    run = curate_in(tmp_path, pool[0], [*pools.WORDS, "unicorn"], target=target, no_shards=True)
    assert run.keywords()["balanced"].to_list() == pytest.approx([0.25, 0.75] + [0] * 9)
    assert run.counts["dropped"]["zero_weight"] > 0
    assert "'unicorn'" in run.manifest["warnings"][0]
    assert "50.0%" in run.manifest["warnings"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keywords": ["unicorn"]}, "No caption matches any of the 1 keywords"),
        ({"size": 900, "max_repeats": 2}, "--max-repeats 2 allows at most"),
        ({"size": 900, "method": "metaclip"}, "keeps a pair at most once"),
        ({"caption": "json.nope"}, "No sample has the field 'json.nope'.*json.width"),
        ({"where": "height > 3"}, "--where needs 'height'"),
        ({"where": "width > 9999"}, "400 dropped as where"),
        ({"size": 10**12}, "over 1,000,000 shards"),
    ],
)
def test_a_job_that_cannot_be_done_says_why_and_leaves_no_run(pool, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        curate_in(tmp_path, pool[0], **options)
    with pytest.raises(InputError, match="not finished"):
        open_run(tmp_path / "run")
    assert curate_in(tmp_path, pool[0], no_shards=True).counts["read"] == 400
