import os
import shutil
from pathlib import Path

import polars as pl
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from equipoise.pipeline.report.summary import outcome_warnings
from support import pools
from support.needs import missing

HOSTILE = "</script><script>document.title='hacked'</script><img/src=x>"


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        missing("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    for flag in [
        "headless",
        "no-first-run",
        *(f"disable-{each}" for each in quiet),
        *["no-sandbox"] * (os.geteuid() == 0),
    ]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def table_rows(browser):
    rows = browser.find_elements(By.CSS_SELECTOR, "#table tbody tr")
    return [[cell.text for cell in row.find_elements(By.TAG_NAME, "td")] for row in rows]


@pytest.mark.slow
def test_the_page_shows_the_run_offline_and_keeps_text_as_text(browser, tmp_path):
    pool, _ = pools.write_pool(tmp_path, shards=1, samples=60)
    members = [
        (f"{key}.{kind}", content)
        for key in range(70)
        for kind, content in (("jpg", pools.jpeg(key)), ("txt", HOSTILE))
    ]
    pools.write(f"{pool}/<b>.tar", pools.tar_bytes(members))
    run = pools.curate_in(tmp_path, pool, [*pools.WORDS, HOSTILE], threshold=3, method="pooled")
    browser.get(Path(run.path, "report.html").as_uri())

    assert browser.title == "Equipoise curation report"
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert [chart.size["height"] > 100 for chart in browser.find_elements(By.TAG_NAME, "svg")] == [
        True
    ] * 4
    assert "no keyword" in browser.find_element(By.CSS_SELECTOR, "#pairs svg").text
    assert HOSTILE in browser.find_element(By.ID, "changed").text
    widths = browser.execute_script("return [...document.images].map(each => each.naturalWidth)")
    assert widths == [8] * 24

    counts = dict(run.keywords().select("keyword", "count").rows())
    assert table_rows(browser)[0][:2] == [HOSTILE, "70"]
    browser.find_element(By.ID, "search").send_keys("DOG")
    assert [row[:2] for row in table_rows(browser)] == [
        [word, str(counts[word])] for word in ("dog", "hot dog")
    ]
    browser.find_element(By.ID, "search").send_keys("\b\b\b")
    browser.find_element(By.CSS_SELECTOR, "[data-sort=keyword]").click()
    assert [row[0] for row in table_rows(browser)] == sorted(
        word for word in counts if counts[word]
    )


@pytest.mark.slow
def test_the_page_stays_under_five_megabytes_with_half_a_million_keywords_in_use(browser, tmp_path):
    keywords = [f"<keyword>{number}" for number in range(500_000)]
    captions = [" ".join(keywords[start : start + 50]) for start in range(0, 500_000, 50)]
    pl.DataFrame({"caption": captions}).write_parquet(tmp_path / "t.parquet")
    run = pools.curate_in(tmp_path, tmp_path / "t.parquet", keywords, match="metaclip")
    page = Path(run.path, "report.html")
    browser.get(page.as_uri())
    assert run.manifest["outcome"]["keywords_seen"] == 500_000
    assert page.stat().st_size < 5_000_000
    assert "commonest keywords" in browser.find_element(By.ID, "keywords").text
    assert "no nearer the target" in browser.find_element(By.CLASS_NAME, "warning").text


@pytest.mark.parametrize(
    ("distance", "repeats", "expected"),
    [
        (0.2, [[1, 900], [2, 100]], []),
        (0.6, [[1, 1000]], ["The output is no nearer the target"]),
        (0.2, [[1, 995], [100, 5]], ["A few pairs dominate"]),
        (0.2, [[50, 3]], []),
    ],
)
def test_the_report_warns_when_curation_did_no_good(distance, repeats, expected):
    selected, written, squares = (
        sum(pairs * copies**power for copies, pairs in repeats) for power in range(3)
    )
    outcome = {
        "pool_distance": 0.5,
        "expected_distance": distance,
        "curated_distance": distance,
        "curated_effective_size": written**2 / squares,
        "repeats": repeats,
    }
    warnings = outcome_warnings({"selected": selected, "written": written}, outcome, "balance")
    assert [
        warning[: len(start)] for warning, start in zip(warnings, expected, strict=True)
    ] == expected


@pytest.mark.parametrize(("max_repeats", "advice"), [(1, "lower --size"), (None, "Raise --size")])
def test_advice_on_a_missed_target_depends_on_whether_the_cap_binds(max_repeats, advice):
    distances = {"pool_distance": 0.5, "expected_distance": 0.2, "curated_distance": 0.5}
    outcome = {**distances, "curated_effective_size": 9, "repeats": [[1, 9]]}
    (warning,) = outcome_warnings({"selected": 9, "written": 9}, outcome, "balance", max_repeats)
    assert advice in warning
