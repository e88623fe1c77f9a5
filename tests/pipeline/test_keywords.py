"""Building lists: the `keywords` command, and `curate` with no list."""

import json
import math
import random
from collections import Counter
from itertools import pairwise
from pathlib import Path

import polars as pl
import pytest

from equipoise.pipeline import InputError, KeywordsConfig, build_keywords, limits
from equipoise.pipeline.stages.match import vocabulary
from equipoise.pipeline.stages.read import plan
from support import pools
from support.pools import curate_in, write

pytestmark = pytest.mark.usefixtures("no_charts")

NOUNS = [a + b + c for a in "lmnprst" for b in "aeiou" for c in ("ta", "no", "ki", "ru")]


def corpus(count=1500):
    rng, texts = random.Random(1), []
    for number in range(count):
        chosen = rng.choices(NOUNS, [1 / rank**1.3 for rank in range(1, len(NOUNS) + 1)], k=5)
        chosen.insert(rng.randrange(6), ["New York", "", "", ""][number % 4])
        texts.append(" ".join(filter(None, chosen)))
    return texts


def built(folder, texts, **options):
    pool = write(folder / "corpus.txt", "\n".join(texts))
    config = KeywordsConfig(pool=pool, out=folder / "list.txt", overwrite=True, **options)
    (keywords,) = build_keywords(config).values()
    assert (folder / "list.txt").read_text().splitlines() == keywords
    return keywords


def test_the_list_is_what_plain_python_counts(tmp_path):
    rows = [text.lower().split() for text in corpus()]
    words = Counter(word for row in rows for word in row)
    pairs = Counter(pair for row in rows for pair in pairwise(row))
    n = words.total()
    phrases = {
        f"{a} {b}": count
        for (a, b), count in pairs.items()
        if a != b and count >= 5
        if math.log(count * n / words[a] / words[b]) / math.log(n / count) >= 0.5
    }
    expected = [
        keyword
        for counts in (words, phrases)
        for keyword in sorted(counts, key=lambda each: (-counts[each], each))
        if counts[keyword] >= 5
    ]
    assert "new york" in expected
    assert min(words.values()) < 5
    assert built(tmp_path, corpus()) == expected
    assert sorted(each.name for each in tmp_path.iterdir()) == ["corpus.txt", "list.txt"]


def test_the_list_does_not_depend_on_how_the_pool_is_cut(tmp_path, monkeypatch):
    texts = corpus()
    for part in range(20):
        write(tmp_path / f"pool/{part}.csv", "\n".join(["caption", *texts[part::20]]))
    whole = built(tmp_path, texts)
    monkeypatch.setattr(plan, "pack", lambda pieces: [[piece] for piece in pieces])
    monkeypatch.setattr(vocabulary, "_GROUPED_AT_ONCE", 60)
    config = KeywordsConfig(pool=tmp_path / "pool", out=tmp_path / "cut.txt")
    assert list(build_keywords(config).values()) == [whole]


def test_phrases_are_still_found_in_a_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(vocabulary, "_PHRASE_SAMPLE", 3000)
    assert [each for each in built(tmp_path, corpus()) if " " in each] == ["new york"]


def test_what_is_no_concept_is_left_out(tmp_path):
    junk = "IMG_4032.JPG DSC01234.png 550e8400-e29b-41d4 deadbeefcafe SKU88213 2048 800x600 xkcdq ★"
    texts = [f"{junk}, {noun}, 3D, mp3, 1990s, T-shirt, www.shop.test/sale" for noun in NOUNS]
    assert sorted(built(tmp_path, texts * 5)) == sorted(
        [*NOUNS, "3d", "mp3", "1990s", "shirt", "t-shirt"]
    )


def test_scripts_without_spaces_give_words_and_phrases(tmp_path):
    texts = [f"{each}。{noun}" for each in ("狗在草地", "写真を撮る", "สุนัขวิ่ง") for noun in NOUNS]
    keywords = set(built(tmp_path, texts))
    assert {"狗", "草地", "写真", "撮る", "สุนัข", "วิ่ง", "สุนัขวิ่ง"} <= keywords
    assert not {"草", "を", "ส"} & keywords


def test_little_text_lowers_the_least_count_unless_it_is_given(tmp_path):
    texts = ["red fox", "red hen", "Straße", "STRASSE"]
    assert built(tmp_path, texts) == ["red", "fox", "hen", "strasse"]
    assert built(tmp_path, texts, min_count=2) == ["red"]
    assert built(tmp_path, texts, size=2) == ["red", "fox"]


@pytest.mark.parametrize("form", ["folder", "zip", "tar"])
def test_own_lists_and_wordnet_are_merged_in(tmp_path, form):
    files = {
        "dict/index.noun": "  1 A licence n 1\nhot_dog n 3 2 @ 3 0 1 2 3\nfox n 1 0 1 0 4\n",
        "dict/index.adj": "tame a 1 0 1 0 5\n",
        "dict/data.noun": "00001740 n 1 entity\n",
    }
    if form == "folder":
        wordnet = pools.write_files(tmp_path / "wordnet", files)
    else:
        packed = pools.zip_bytes(files) if form == "zip" else pools.tar_bytes(files.items())
        wordnet = write(tmp_path / f"wordnet.{form}", packed)
    own = write(tmp_path / "own.json", '["Red", "okapi"]')
    found = built(tmp_path, ["red fox", "red hen"], include=own, wordnet=wordnet)
    assert found == ["Red", "okapi", "fox", "hot dog", "tame", "hen"]


def test_the_command_writes_a_list_for_each_language_that_curate_reads(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "pool.csv", "caption,lang\nDog,en\nHund,DE\nKatze,de-AT\n")
    pools.write_files(tmp_path / "own", {"de.txt": "Maus", "fr.txt": "chien"})
    options = ("pool.csv", "--language", "lang")
    outcome = cli("keywords", *options, "--out", "lists", "--include", "own", "--json")
    assert list(json.loads(outcome.out)["lists"].values()) == [3, 1, 1]
    lists = {each.name: each.read_text().split() for each in Path("lists").iterdir()}
    assert lists == {"de.txt": ["Maus", "hund", "katze"], "en.txt": ["dog"], "fr.txt": ["chien"]}
    outcome = cli("curate", *options, "--keywords", "lists", "--ignore-case", "--out", "run")
    assert "3 of them matched" in outcome.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "edited.txt"}, "exists. Pass --overwrite"),
        ({"out": "corpus.txt", "overwrite": True}, "is input"),
        ({"out": "edited.txt", "language": "detect"}, "writes a folder"),
        ({"out": "."}, "is a folder"),
        ({"out": "list.json"}, "plain lines"),
        ({"min_count": 9}, "Lower --min-count"),
        ({"pool": "numbers.txt"}, "no words"),
        ({"wordnet": "edited.txt"}, "nor a sound zip"),
        ({"wordnet": "missing"}, "found no index.noun"),
        ({"language": "lang"}, "--language needs 'lang'"),
    ],
)
def test_a_refusal_says_why_and_leaves_nothing(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    files = {"corpus.txt": "a red fox\nthe hen", "edited.txt": "mine", "numbers.txt": "1 2\n3 4"}
    pools.write_files(tmp_path, files)
    with pytest.raises(InputError, match=message):
        build_keywords(KeywordsConfig(**{"pool": "corpus.txt", "out": "list.txt", **options}))
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == files


def test_a_job_that_was_cut_short_counts_nothing_again(tmp_path, monkeypatch):
    config = KeywordsConfig(pool=write(tmp_path / "a.txt", "red\nred fox"), out=tmp_path / "list")
    with monkeypatch.context() as broken:
        broken.setattr(vocabulary, "_send_pairs", None)
        with pytest.raises(TypeError):
            build_keywords(config)
    monkeypatch.setattr(vocabulary, "_send_words", None)
    assert list(build_keywords(config).values()) == [["red", "fox"]]
    assert not (tmp_path / "list.work").exists()


def test_curate_builds_the_same_list_stores_it_and_says_so(tmp_path, cli):
    keywords = built(tmp_path, corpus())
    outcome = cli("curate", tmp_path / "corpus.txt", "--out", tmp_path / "run")
    stored = tmp_path / "run/report/keywords.txt"
    assert f"Built {len(keywords)} keywords from the pool" in outcome.out
    assert str(stored) in outcome.out
    assert stored.read_text().splitlines() == keywords
    table = pl.read_parquet(tmp_path / "run/report/keywords.parquet")
    assert table.filter(keyword="new york")["count"].item() == 375

    with_list = pools.digests(tmp_path / "run")
    options = {"ignore_case": True, "method": "balance", "overwrite": True}
    curate_in(tmp_path, tmp_path / "corpus.txt", tmp_path / "list.txt", **options)
    del with_list["report/keywords.txt"]
    assert pools.digests(tmp_path / "run") == with_list


def test_a_built_list_has_only_what_passed_the_filters_and_fits_the_limit(tmp_path, monkeypatch):
    rows = ["a red fox,en", "a red hen,en", "ein hund,de", "spam,fr"]
    pool = write(tmp_path / "pool.csv", "\n".join(["caption,lang", *rows]))
    monkeypatch.setattr(limits, "KEYWORDS", 4)
    run = curate_in(tmp_path, pool, None, language="lang", where="lang <> 'fr'")
    assert run.keywords()["keyword"].to_list() == ["ein", "hund", "red", "fox"]
    assert sorted(each.name for each in Path(run.path, "report/keywords").iterdir()) == [
        "de.txt",
        "en.txt",
    ]
