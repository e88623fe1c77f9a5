"""Pools that could be read wrongly without a word, and advice that must work when followed."""

import gzip
import json
import re
import shlex
import shutil
import threading
import time
from collections import Counter

import pyarrow as pa
import pytest

from equipoise.core.files import remote
from equipoise.pipeline import InputError, open_run
from equipoise.pipeline.formats.fields import cleaning
from equipoise.pipeline.formats.fields.images import image_hash
from equipoise.pipeline.formats.tables import table
from support.layouts import (
    CAPTIONS,
    CSV,
    DOG,
    IMAGES,
    LOOSE,
    NAMES,
    ROWS,
    jsonl,
    parquet,
    pictures,
    tar,
)
from support.pools import column, curate_in, jpeg, write, write_files, written
from support.reading import Reading

CONTAINERS = {"folder": dict, "tar": lambda files: {"0.tar": tar(files)}}


def pairs_of(folder, files, **options):
    read = Reading(write_files(folder, files), hash_images=True, **options)
    return {pair["key"]: (pair["caption"], pair["image_hash"]) for pair in read.pairs}


@pytest.mark.parametrize("container", CONTAINERS)
def test_dotted_names_keep_their_own_captions(tmp_path, container):
    files = {
        "2024.01.05.jpg": jpeg(0),
        "2024.02.11.txt": "orphan",
        "shot 10.11.0.jpg": jpeg(1),
        "shot 10.11.0.jpg.txt": "first",
        "shot 10.11.1.jpg": jpeg(2),
        "shot 10.11.1.txt": "second",
    }
    assert pairs_of(tmp_path, CONTAINERS[container](files)) == {
        "2024.01.05": (None, image_hash(jpeg(0))),
        "2024.02.11": ("orphan", None),
        "shot 10.11.0": ("first", image_hash(jpeg(1))),
        "shot 10.11.1": ("second", image_hash(jpeg(2))),
    }


def test_a_loose_file_has_its_own_name_unless_it_is_tagged(tmp_path):
    images = ["st.jpg", "st.louis.jpg", "st.seg.png", "b.jpg", "b.png", "license plate.jpg"]
    files = {name: jpeg(number) for number, name in enumerate(images)}
    files |= {name: name for name in ("st.txt", "b.jpg.txt", "b.png.txt", "license plate.txt")}
    assert pairs_of(tmp_path, files) == {
        "st": ("st.txt", image_hash(jpeg(0))),
        "st.louis": (None, image_hash(jpeg(1))),
        "b.jpg": ("b.jpg.txt", image_hash(jpeg(3))),
        "b.png": ("b.png.txt", image_hash(jpeg(4))),
        "license plate": ("license plate.txt", image_hash(jpeg(5))),
    }


@pytest.mark.parametrize("container", CONTAINERS)
def test_exclude_sees_every_image_of_its_set(tmp_path, container):
    files = {"x.jpg": jpeg(7), "x.png": jpeg(0), "x.mask.jpg": jpeg(1), "x.txt": "x"}
    excluded = write_files(tmp_path / "set", CONTAINERS[container](files))
    pool = write_files(tmp_path / "in", {**LOOSE, "2.jpg": jpeg(2), "2.txt": DOG})
    run = curate_in(tmp_path, pool, exclude=excluded, no_shards=True)
    assert column(run, "dropped") == ["excluded", "excluded", None]


def test_the_scan_hashes_the_images_that_travel_with_a_sample(tmp_path):
    read = Reading(write_files(tmp_path, {**LOOSE, "0.seg.png": jpeg(7)}), hash_images=True)
    assert [pair["other_image_hashes"] for pair in read.pairs] == [[image_hash(jpeg(7))], []]


TWICE = {
    "two formats": {"m.csv": CSV, "m.jsonl": jsonl(ROWS), **pictures()},
    "a copy": {"m.csv": CSV, "m (1).csv": CSV, **pictures()},
    "with and without images": {"m.parquet": parquet(jpg=IMAGES, text=CAPTIONS), "m.csv": CSV},
    "compressed": {"0.tar": tar(LOOSE), "0.tar.gz": gzip.compress(tar(LOOSE))},
    "Spark": {"0.tar": tar(LOOSE), "_temporary/0/attempt_1/0.tar": tar(LOOSE)},
    "half written": {"0.tar": tar(LOOSE), "1.tmp.tar": tar(LOOSE)},
}


@pytest.mark.parametrize("kind", TWICE)
def test_pairs_that_are_there_twice_are_read_once(tmp_path, kind):
    read = Reading(write_files(tmp_path, TWICE[kind]))
    assert (read.captions, read.dropped) == (CAPTIONS, [None, None])
    assert any("not read" in warning for warning in read.notes.warnings)


@pytest.mark.parametrize(
    "files",
    [
        {"m.jsonl": jsonl(ROWS[::-1])},
        {"other.jsonl": jsonl(ROWS)},
        {"a/m.csv": CSV, **pictures("a/")},
    ],
)
def test_tables_that_may_be_copies_are_both_read_and_named(tmp_path, files):
    read = Reading(write_files(tmp_path, {"m.csv": CSV, **files, **pictures()}))
    (warning,) = read.notes.warnings
    assert (len(read.pairs), "m.csv" in warning, next(iter(files)) in warning) == (4, True, True)


def test_a_pattern_passes_over_an_earlier_run_unless_it_asks_for_one(tmp_path):
    pool = write_files(tmp_path / "in", {"0.tar": tar(LOOSE)})
    curate_in(tmp_path, pool, out=pool / "first", size=3)
    assert len(Reading(f"{pool}/**/*.tar").pairs) == 2
    assert len(Reading(f"{pool}/*/shards/*.tar").pairs) == 3
    assert f"{pool}/first is an earlier run" in Reading(*pool.rglob("*.tar")).notes.warnings[0]


@pytest.mark.parametrize("before", [{}, {"0.jpg": jpeg(0)}, {"0.jpg": jpeg(0), "1.jpg": jpeg(9)}])
def test_images_that_come_or_change_make_a_run_stale(tmp_path, before):
    pool = write_files(tmp_path / "in", {"t.csv": CSV, **before}) / "t.csv"
    curate_in(tmp_path, pool)
    write_files(tmp_path / "in", {n: c for n, c in pictures().items() if before.get(n) != c})
    with pytest.raises(InputError, match=r"/in.* is new, changed or gone.*--overwrite"):
        curate_in(tmp_path, pool)
    run = curate_in(tmp_path, pool, overwrite=True)
    assert sorted(sample["jpg"] for sample in written(run)) == sorted(IMAGES)
    assert curate_in(tmp_path, pool).manifest == run.manifest


def test_overwrite_trusts_no_shard_once_the_work_is_gone(tmp_path):
    pool = write_files(tmp_path / "in", {"t.csv": CSV, **pictures()})
    curate_in(tmp_path, pool)
    shutil.rmtree(tmp_path / "run/work")
    write(pool / "0.jpg", jpeg(9))
    assert jpeg(9) in [
        sample["jpg"] for sample in written(curate_in(tmp_path, pool, overwrite=True))
    ]


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.parquet"])
def test_a_table_of_paths_makes_tasks_by_its_files(tmp_path, monkeypatch, name):
    monkeypatch.setattr(table, "TASK_LOOSE_FILES", 100)
    paths, captions = NAMES * 300, ["dog " * 100] * 600
    content = {
        "t.csv": "image,caption\n" + f"0.jpg,{captions[0]}\n" * 600,
        "t.jsonl": jsonl([{"image": "0.jpg", "caption": captions[0]}] * 600),
        "t.parquet": parquet(image=paths, caption=captions),
    }
    read = Reading(write_files(tmp_path, {name: content[name], **pictures()}))
    assert (len(read.plan.partitions) >= 6, read.dropped) == (True, [None] * 600)


def test_a_store_is_asked_three_times_for_an_image_and_for_many_at_once(tmp_path, monkeypatch):
    root, call = f"memory://{tmp_path.name}", remote.call
    for number in range(40):
        write(f"{root}/{number}.jpg", jpeg(number))
    rows = jsonl({"image": f"{number}.jpg", "caption": DOG} for number in range(40))
    asked, threads = Counter(), set()

    def slowly(url, action):
        asked[url] += 1
        threads.add(threading.get_ident())
        time.sleep(0.002)
        return call(url, action)

    monkeypatch.setattr(remote, "call", slowly)
    run = curate_in(tmp_path, write(tmp_path / "t.jsonl", rows), image_root=root)
    # The report's pictures cost a few more.
    assert (len(written(run)), sorted(asked.values())[20], len(threads) > 4) == (40, 3, True)


@pytest.mark.parametrize(
    ("dirty", "cleaned"),
    [
        ("black &amp;amp; white &#39;caf&eacute;&#x27;", "black & white 'café'"),
        ('<p>a <a href="x">hot</a> d<b>og</b><br/>here</p>', "a hot dog here"),
        ("<__dj__image>\na dog <|__dj__eoc|>", "a dog"),
        ("<Image 1><|image_1|>a<image>dog<end_of_turn> [SEP] <lora:x:0.8></s>", "a dog"),
        *[(text, text) for text in ("<FIRST_NAME> [NEW] <images> x_y", "a <| b |> c >_< d")],
        ("&lt;i&gt;dog&lt;/i&gt;", "dog"),
        ("a+hot+dog%2C+caf%C3%A9+%2B1", "a hot dog, café +1"),
        ("cafÃ© â€œdogâ€\x9d", "café “dog”"),
        ("РїС‘СЃ Рё РєРѕС‚", "пёс и кот"),
        *[(text, text) for text in ("C++", "1+1", "salt + pepper", "50%de 5%10 100%", "AT&T; R&D")],
        *[
            (text, text)
            for text in ("<PERSON> <3 a < b and c > d", "naïve  “x” ﬁ", "Это всё", "小狗")
        ],
    ],
)
def test_cleaning_undoes_the_web_and_nothing_else(dirty, cleaned):
    captions = pa.array([dirty, None], pa.large_string())
    assert cleaning.clean_all(captions).to_pylist() == [cleaned, None]


def test_written_members_that_are_no_whole_images_are_named(tmp_path):
    files = {"a.jpg": jpeg(0) + b"camera data" * 9, "b.jpg": "<html>", "c.jpg": jpeg(1)[:-9]}
    pool = write(tmp_path / "0.tar", tar(files | {f"{key}.txt": DOG for key in "abc"}))
    run = curate_in(tmp_path, pool, shard_size=1)
    assert re.match(r"2 of the written images.*sample 'b'.*a web page", run.manifest["warnings"][0])
    (tmp_path / "run/shards/00000000.tar").unlink()
    assert curate_in(tmp_path, pool, shard_size=1).manifest["warnings"] == run.manifest["warnings"]


def test_a_target_may_spell_a_keyword_in_another_unicode_form(tmp_path):
    target = write(tmp_path / "target.csv", "keyword,weight\ncafe\u0301,3\ndog,1\n")
    run = curate_in(tmp_path, write(tmp_path / "t.csv", CSV), ["café", "dog"], target=target)
    assert run.keywords()["target"].to_list() == [0.75, 0.25]


LONG = "the words that describe what the picture shows"
DECOYS = {"a/0.jpg": jpeg(8), "a/1.jpg": jpeg(9), **pictures("b/")}
TWO = [
    {LONG: row["caption"], "source": f"a/{row['image']}", "target": f"b/{row['image']}"}
    for row in ROWS
]
# Files, and a pattern for the flags in what the first attempt prints.
ADVICE = {
    "caption and image": ({"t.jsonl": jsonl(TWO), **DECOYS}, r"--caption '[^']+'|--image target"),
    "image root": ({"t.csv": CSV, **pictures("a/"), **pictures("b/")}, r"--image-root /\S+\w"),
    "no header": ({"t.tsv": f"one\t{DOG}\ntwo\t{CAPTIONS[1]}\n"}, r"--no-header --caption \d"),
    "second of a list": (
        {"t.parquet": parquet(images=[[jpeg(9), each] for each in IMAGES], text=CAPTIONS)},
        r"--image images\.1",
    ),
    "member": (
        {"0.tar": tar({"0.a.jpg": jpeg(9), "0.b.jpg": jpeg(0), "0.txt": DOG})},
        r"--image b\.jpg",
    ),
    "class folders": ({"dog/0.jpg": jpeg(0)}, r"--caption folder"),
    "clean": ({"0.jpg": jpeg(0), "0.txt": "%64og"}, r"--clean"),
    "case": (
        {"0.jpg": jpeg(0), "0.txt": "A Dog", "1.jpg": jpeg(1), "1.txt": "cat"},
        "--ignore-case",
    ),
    "split": (
        {
            "t.json": json.dumps(
                [
                    {**row, "sentences": 0, "split": split}
                    for row, split in zip(ROWS, ("train", "test"), strict=True)
                ]
            ),
            **pictures(),
        },
        r'--where "[^"]+"',
    ),
}


@pytest.mark.parametrize("kind", ADVICE)
@pytest.mark.slow
def test_printed_advice_works_when_followed(tmp_path, cli, kind):
    files, pattern = ADVICE[kind]
    keywords = write(tmp_path / "k.txt", "dog\ncat")
    command = ["curate", write_files(tmp_path / "in", files), "--keywords", keywords]
    command += ["--out", tmp_path / "run", "--overwrite", "--engine", "inline", "--threshold", 9]
    first = cli(*command)
    flags = shlex.split(" ".join(re.findall(pattern, first.out + first.err)))
    assert flags
    second = cli(*command, *flags)
    assert second.status == 0, second.err
    run = open_run(tmp_path / "run")
    assert run.keywords()["count"][0] == 1
    if kind != "no header":
        assert [s["jpg"] for s in written(run) if b"dog" in s["txt"].lower()] == [jpeg(0)]


def test_the_summary_says_what_it_took_and_why_there_are_no_shards(tmp_path, cli):
    options = [
        "--keywords",
        write(tmp_path / "k.txt", "dog"),
        "--out",
        tmp_path / "run",
        "--overwrite",
    ]
    pool = write_files(tmp_path / "in", {"t.csv": CSV, **pictures("Images/")})
    said = cli("curate", pool, *options, "--no-shards").out
    assert f"the captions from `caption`, and the images from `image in {pool}/Images`." in said
    assert "No shards: --no-shards was given." in said
    links = write(tmp_path / "t.csv", "TEXT,URL\ndog,http://example.test/0.jpg\n")
    assert "the links of 'URL' are never fetched" in cli("curate", links, *options).out
    for at, (rows, reason) in enumerate(
        {
            f"text,url,uid\ndog,http://example.test/0.jpg,{'0' * 32}": "the pool is metadata",
            "text,year\ndog,2020": "the pool has no images, so",
            "text,photo_id\ndog,7": "found no images. If 'photo_id' holds their paths",
        }.items()
    ):
        said = cli("curate", write(tmp_path / f"{at}.csv", rows), *options).out
        assert f"No shards: {reason}" in said


@pytest.mark.slow
def test_title_case_in_real_captions_is_reported_with_its_figure(tmp_path, shared):
    pool = f"{shared}/data/web/pool/*.parquet"
    (warning, *_) = curate_in(tmp_path, pool, ["shoes"]).manifest["warnings"]
    folded = curate_in(tmp_path, pool, ["shoes"], ignore_case=True, overwrite=True)
    assert f"for 'shoes', {folded.counts['matched']:,} where there are 111" in warning
