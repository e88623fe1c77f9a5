"""The manual's offline examples run, and its links and generated page hold."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from equipoise.cli.reference import reference
from equipoise.eval.demo.pool import write_pool
from equipoise.pipeline import CurateConfig, curate

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?ms)^(<!-- not run: [^\n]+ -->\n)?```(python|sh)\n(.*?)^```")


def examples(page):
    return [(kind, code) for skipped, kind, code in BLOCK.findall(page.read_text()) if not skipped]


@pytest.fixture(scope="module")
def readers_folder(tmp_path_factory):
    """What the pages take a reader to have: `pool`, `keywords.txt` and a finished `run`."""
    folder = tmp_path_factory.mktemp("reader")
    pool = write_pool(str(folder), pairs=400)
    curate(CurateConfig(pool=pool.shards, keywords=pool.keywords, out=folder / "run"))
    return folder


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_offline_examples_run(page, readers_folder, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(shutil.copytree(readers_folder, tmp_path / "reader"))
    names = {}
    for kind, code in examples(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in filter(None, code.replace("\\\n", "").splitlines()):
            program, *arguments = shlex.split(line, comments=True)
            outcome = cli(*arguments)
            assert (program, outcome.status) == ("equipoise", 0), outcome.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
