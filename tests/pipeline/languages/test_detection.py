import re
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from equipoise.pipeline.languages import detection
from equipoise.pipeline.languages.identifier import load_identifier
from support.pools import column, curate_in, write, write_files

pytestmark = pytest.mark.usefixtures("no_charts")

SENTENCES = {
    "en": "A brown dog is running across the field with a ball in its mouth",
    "de": "EIN BRAUNER HUND LÄUFT MIT EINEM BALL ÜBER DIE WIESE",
    "es": "Un perro marrón corre por el campo\ncon una pelota en la boca",
    "tr": "Kahverengi bir köpek ağzında topla çimenlerde koşuyor",
    "ru": "Коричневая собака бежит по полю с мячом",
    "ar": "كلب بني يركض في الحقل ومعه كرة",
    "hi": "एक भूरा कुत्ता गेंद लेकर मैदान में दौड़ रहा है",
    "th": "สุนัขสีน้ำตาลวิ่งอยู่ในทุ่งหญ้า",
    "ko": "갈색 개가 공을 물고 들판을 달린다",
    "ja": "茶色の犬がボールをくわえて走っている",
    "zh": "一只棕色的狗叼着球在草地上奔跑",
}


def detected(captions):
    guesses = detection.guess(pl.Series(captions, dtype=pl.String))
    return detection.settle(guesses, detection.count_sure(guesses)).to_list()


def test_sentences_are_told_apart_in_many_scripts():
    assert detected(SENTENCES.values()) == list(SENTENCES)
    assert detected([]) == []


@pytest.mark.slow
def test_many_texts_at_once_get_the_probabilities_that_the_library_gives_each():
    from py3langid.langid import MODEL_FILE, LanguageIdentifier

    library = LanguageIdentifier.from_model_file(MODEL_FILE, norm_probs=True)
    texts = [
        *map(str.lower, SENTENCES.values()),
        "",
        "\0",
        "cafe\u0301 cre\u0300me",
        "a a a a",
        "Добар дан",
    ]
    identifier = load_identifier()
    found = identifier.probabilities(pl.Series(["before", *texts]).slice(1))
    for text, row in zip(texts, found, strict=True):
        codes, chances = zip(*library.rank(text), strict=True)
        ours = [row[np.array(identifier.codes) == code].sum() for code in codes]
        np.testing.assert_allclose(ours, chances, atol=1e-4)


def test_detection_leaves_the_users_fasttext_alone(monkeypatch):
    """Several packages install a module of that name, each over the others."""
    assert not [each for each in metadata.requires("py3langid") if "fasttext" in each]
    project = (Path(__file__).parents[3] / "pyproject.toml").read_text()
    assert not re.search("fast-?(text|lang)", project)
    monkeypatch.setitem(sys.modules, "fasttext", None)
    load_identifier.cache_clear()
    assert detected([SENTENCES["de"]]) == ["de"]


def test_unsure_titles_go_to_the_language_of_the_pool():
    titles = ["Puma Unisex Polo", "Tiramisu", "Nikon D90 bokeh", "12345", "Kimono"]
    assert set(detected(titles)) != {"en"}
    found = detected([*titles, SENTENCES["de"], SENTENCES["th"], *[SENTENCES["en"]] * 3000])
    assert found[:7] == ["en"] * 5 + ["de", "th"]


def test_han_without_kana_is_japanese_only_in_a_japanese_pool():
    for code in ("ja", "zh"):
        assert detected(["東京駅", *[SENTENCES[code]] * 100])[0] == code


def test_an_unsure_caption_is_not_lost_to_a_list_that_lacks_it(tmp_path):
    captions = [SENTENCES["en"], "Puma Unisex Polo", SENTENCES["tr"]]
    assert detected(captions)[1] != "en"
    pool = write(tmp_path / "pool.txt", "\n".join(captions))
    lists = write_files(tmp_path / "lists", {"en.txt": "dog\nPolo\nbir"})
    run = curate_in(tmp_path, pool, lists, language="detect")
    assert column(run, "language") == ["en", "en", "tr"]
    assert column(run, "dropped") == [None, None, "no_list"]


def test_the_detected_language_serves_where_and_balance_on(tmp_path):
    captions = [SENTENCES[code] for code in ["en"] * 9 + ["th", "ru", "zh"]]
    pool = write(tmp_path / "pool.txt", "\n".join(captions))
    options = {"where": "Language <> 'ru'", "balance_on": "language=even", "size": 30}
    run = curate_in(tmp_path, pool, None, language="detect", **options)
    assert run.counts["dropped"]["where"] == 1
    assert run.languages().select("language", "written").rows() == [
        ("en", 10),
        ("th", 10),
        ("zh", 10),
    ]


@pytest.mark.slow
def test_five_real_languages_are_detected_and_matched_with_no_list(tmp_path, shared):
    pool = shared / "data/captions/five-languages.parquet"
    run = curate_in(tmp_path, pool, None, language="detect", method="balance")
    samples = run.samples().collect().with_columns(truth=pl.read_parquet(pool)["language"])
    shares = samples.group_by("truth").agg(
        right=(pl.col("language") == pl.col("truth")).mean(),
        matched=(pl.col("keywords").list.len() > 0).mean(),
    )
    assert len(shares) == 5
    assert shares["right"].min() > 0.99
    assert shares["matched"].min() > 0.99
