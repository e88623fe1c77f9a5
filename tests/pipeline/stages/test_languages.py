import json
import math
import random
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from equipoise.pipeline import InputError, limits
from equipoise.pipeline.stages.read import plan
from support.pools import column, curate_in, write, write_files

pytestmark = pytest.mark.usefixtures("no_charts")

LISTS = {
    "de": ["hund", "katze", "boot", "rot", "gift"],
    "en": ["dog", "cat", "gift", "red", "boat", "okapi", "tree"],
    "zh": ["狗", "猫", "小船"],
}


@pytest.fixture
def pool(tmp_path, monkeypatch):
    """Three partitions, and a folder `lists`. Every caption also has a word of another list."""
    monkeypatch.setattr(plan, "pack", lambda pieces: [[piece] for piece in pieces])
    rng, rows = random.Random(0), []
    for code in rng.choices(list(LISTS), [3, 6, 1], k=600):
        odds = [1 / rank**2 for rank in range(1, len(LISTS[code]) + 1)]
        words = rng.choices(LISTS[code], odds, k=rng.randint(0, 3))
        rows.append(f"{' '.join(words)} {'hund' if code == 'en' else 'dog'},{code.upper()}")
    files = {f"{part}.csv": "\n".join(["caption,lang", *rows[part::3]]) for part in range(3)}
    lists = {"de.json": json.dumps(LISTS["de"]), "zh_CN.txt": "\n".join(LISTS["zh"])}
    write_files(tmp_path / "lists", {**lists, "en.txt": "\n".join(LISTS["en"])})
    return write_files(tmp_path / "pool", files)


def by_hand(samples, method, threshold=None, tail_share=None):
    """Each language's threshold, and each pair's weight after one round."""
    pairs = samples.select("language", "keywords").rows()
    rows = [[(code, word) for word in words] for code, words in pairs]
    counts = Counter(each for row in rows for each in row)
    if method == "single":
        rarity = {each: (counts[each], LISTS[each[0]].index(each[1])) for each in counts}
        rows = [sorted(row, key=rarity.get)[:1] for row in rows]
        counts = Counter(each for row in rows for each in row)
    codes = {code for code, _ in counts}
    own = {code: [n for (each, _), n in counts.items() if each == code] for code in codes}

    def share(code, t):
        return sum(n for n in own[code] if n <= t) / sum(own[code])

    goal = share("en", threshold) if threshold else tail_share
    caps = {code: min(t for t in set(own[code]) if share(code, t) >= goal) for code in own}
    caps["en"] = threshold or caps["en"]
    chance = {each: min(1, caps[each[0]] / n) for each, n in counts.items()}
    if method == "metaclip":
        weights = [1 - math.prod(1 - chance[each] for each in row) for row in rows]
    elif method == "pooled":
        weights = [sum(chance[each] / len(row) for each in row) for row in rows]
    else:
        mass = Counter()
        for row in rows:
            mass.update({each: 1 / len(row) for each in row})
        v = {each: chance[each] * counts[each] / mass[each] for each in counts}
        weights = [sum(v[each] / len(row) for each in row) for row in rows]
    total = sum(weights)
    return caps, [each / total for each in weights]


def check(run, method, **aim):
    samples = run.samples().collect()
    caps, weights = by_hand(samples, method, **aim)
    assert dict(run.languages().select("language", "threshold").rows()) == caps
    assert len(set(caps.values())) > 2
    np.testing.assert_allclose(samples["weight"], weights, rtol=1e-9)


@pytest.mark.parametrize("aim", [{"threshold": 40}, {"tail_share": 0.3}], ids=str)
@pytest.mark.parametrize("method", ["balance", "single", "pooled", "metaclip"])
def test_thresholds_and_weights_equal_plain_python(tmp_path, pool, method, aim):
    options = {"language": "lang", "method": method, "rounds": 1, **aim}
    run = curate_in(tmp_path, pool, tmp_path / "lists", **options)
    for pair in run.samples().collect().to_dicts():
        expected = set(pair["caption"].split()) & set(LISTS[pair["language"]])
        assert set(pair["keywords"]) == expected
    check(run, method, **aim)


@pytest.mark.slow
def test_real_thresholds_and_weights_equal_plain_python(tmp_path, shared):
    pool = shared / "data/captions/five-languages.parquet"
    run = curate_in(tmp_path, pool, None, language="language", threshold=50)
    check(run, "balance", threshold=50)


def test_a_size_finds_the_smallest_threshold_that_keeps_it(tmp_path, pool):
    def run(**options):
        shared = {"language": "lang", "method": "metaclip", "overwrite": True}
        return curate_in(tmp_path, pool, tmp_path / "lists", **shared, **options)

    threshold = run(size=250).manifest["resolved"]["threshold"]
    kept = [run(threshold=each).counts["written"] for each in (threshold - 1, threshold)]
    assert kept[0] <= 250 <= kept[1]


def test_a_language_with_no_list_is_counted(tmp_path, pool):
    (tmp_path / "lists/de.json").rename(tmp_path / "lists/notes.json")
    run = curate_in(tmp_path, pool, tmp_path / "lists", language="lang")
    german = run.languages().filter(language="de").row(0, named=True)
    assert (
        run.counts["dropped"]["no_list"] == german["pairs"] == column(run, "language").count("de")
    )
    assert (german["threshold"], german["written"]) == (None, 0)
    warnings = " ".join(run.manifest["warnings"])
    assert "no keyword list for de" in warnings
    assert "not read: notes.json" in warnings.replace("'", "")


@pytest.mark.parametrize(("limit", "rows"), [(100, 9), (5, 5)])
def test_one_list_serves_all_and_past_the_limit_keeps_what_occurs(
    tmp_path, pool, monkeypatch, limit, rows
):
    monkeypatch.setattr(limits, "KEYWORDS", limit)
    table = curate_in(tmp_path, pool, ["gift", "dog", "yak"], language="lang").keywords()
    assert len(table) == rows
    assert table.filter(pl.col("count") > 0).select("language", "keyword").rows() == [
        *[("de", "gift"), ("de", "dog"), ("en", "gift"), ("en", "dog"), ("zh", "dog")]
    ]


def test_the_column_may_be_joined_and_what_is_no_language_is_undetermined(tmp_path):
    pool = write(tmp_path / "pool.csv", "key,caption\na,dog\nb,hund\nc,chien\nd,perro\n")
    table = write(tmp_path / "side.csv", "key,tongue\nb,German\na,eng\nc,?!\n")
    run = curate_in(tmp_path, pool, None, language="tongue", join=table)
    assert column(run, "language") == ["en", "de", "und", "und"]
    assert run.counts["matched"] == 4
    assert any("no language ('?!')" in each for each in run.manifest["warnings"])


def test_without_a_method_no_list_is_built_or_needed(tmp_path, pool):
    options = {"method": "none", "balance_on": "language=even", "size": 90}
    run = curate_in(tmp_path, pool, None, language="lang", **options)
    assert run.keywords().is_empty()
    assert run.languages()["written"].to_list() == [30, 30, 30]


def test_the_page_inspect_and_sweep_show_each_language(tmp_path, pool, cli):
    run = curate_in(tmp_path, pool, tmp_path / "lists", language="lang", threshold=40)
    languages, keywords = run.languages(), run.keywords()
    page, summary = Path(run.path, "report.html").read_text(), cli("inspect", run.path).out
    for row in languages.to_dicts():
        own = keywords.filter(language=row["language"])
        gaps = own["curated"] / own["curated"].sum() - own["target"] / own["target"].sum()
        assert row["curated_distance"] == pytest.approx(gaps.abs().sum() / 2)
        assert f"{row['pool_distance']:.3f} → {row['curated_distance']:.3f}" in page
        assert f"{row['language']} {row['pairs']} {row['matched']}" in " ".join(summary.split())

    gift = json.loads(cli("inspect", run.path, "--keyword", "gift", "--json").out)["keyword"]
    caps = dict(languages.select("language", "threshold").rows())
    assert {each["language"]: each["threshold"] for each in gift["languages"]} == {
        code: caps[code] for code in ("de", "en")
    }
    assert "'gift' in en" in cli("inspect", run.path, "--keyword", "gift").out
    assert "language" in cli("inspect", run.path, "--sample", column(run, "key")[0]).out

    arguments = ("sweep", run.path, "--threshold", "40", "--method", "balance")
    (tried,) = json.loads(cli(*arguments, "--json").out)
    assert {each["language"]: each["threshold"] for each in tried["languages"]} == caps
    assert tried["distance"] == pytest.approx(run.manifest["outcome"]["expected_distance"])
    assert f"{caps['zh']} / {tried['languages'][2]['distance']:.3f}" in cli(*arguments).out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keywords": "lists"}, "Pass --language"),
        ({"keywords": "pool", "language": "lang"}, "a list for each language"),
        ({"keywords": "french", "language": "lang"}, "has lists for .*fr.* languages are .*de"),
        ({"language": "tongue"}, "--language needs 'tongue'"),
        ({"language": "key"}, "none of its values"),
        ({"language": "lang", "target": "weights.csv"}, "leave out --target"),
    ],
)
def test_a_refusal_says_why(tmp_path, pool, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "french/fr.txt", "chien")
    with pytest.raises(InputError, match=message):
        curate_in(tmp_path, [*pool.iterdir()], **{"keywords": None, **options})
