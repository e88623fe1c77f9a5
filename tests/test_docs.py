"""The manual's offline examples run, and its links and generated page hold."""

import re
import shutil

import pytest

from equipoise.cli.reference import reference
from equipoise.eval.demo.pool import write_pool
from equipoise.pipeline import CurateConfig, curate
from support.pages import ROOT, assert_shows, examples, follow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These need real data and models, so slow tests of their own follow them.
ON_REAL_DATA = ("tutorial.md", "recipes.md")
OFFLINE = [page for page in PAGES if page.name not in ON_REAL_DATA and examples(page.read_text())]


@pytest.fixture(scope="module")
def readers_folder(tmp_path_factory):
    """What the pages take a reader to have: `pool`, `keywords.txt` and a finished `run`."""
    folder = tmp_path_factory.mktemp("reader")
    pool = write_pool(str(folder), pairs=400)
    curate(CurateConfig(pool=pool.shards, keywords=pool.keywords, out=folder / "run"))
    return folder


@pytest.mark.parametrize("page", OFFLINE, ids=lambda page: page.name)
def test_the_offline_examples_run(page, readers_folder, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(shutil.copytree(readers_folder, tmp_path / "reader"))
    follow(page.read_text(), cli)


def test_shown_output_must_have_the_printed_words_and_nearly_its_numbers():
    assert_shows("kept 1,781 at  0.50", "kept 1,790 at 0.51")
    for printed in ("kept 1,500 at 0.50", "kept 1,781 at 0.40", "dropped 1,781 at 0.50"):
        with pytest.raises(AssertionError):
            assert_shows("kept 1,781 at 0.50", printed)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()
    ] == []


def test_the_options_page_is_current():
    assert (ROOT / "docs/options.md").read_text() == reference(), "run `make docs`"
