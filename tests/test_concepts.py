"""The numbers in the worked example of docs/concepts.md are those that the product gives."""

import json
import re
import shlex
from pathlib import Path

import polars as pl
import pytest

PAGE = (Path(__file__).parent.parent / "docs/concepts.md").read_text()
PROSE = " ".join(PAGE.split())

pytestmark = pytest.mark.usefixtures("no_charts")


@pytest.fixture
def run(tmp_path, monkeypatch, cli):
    """Writes the page's pool, and runs the page's command that has the given `--out`."""
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"(?s)```python\n(.*?)```", PAGE)[1], {})

    def run_command(out, without=""):
        command = re.search(rf"(?m)^equipoise (curate .* --out {out})$", PAGE)[1]
        outcome = cli(*shlex.split(command.replace(without, "")), "--engine", "inline")
        assert outcome.status == 0, outcome.err
        record = json.loads(Path(out, "run.json").read_text())
        return record, pl.read_parquet(f"{out}/report/samples/*.parquet")

    return run_command


def column(name):
    """The cells under this heading, in the page's first table that has it."""
    for table in re.findall(r"(?m)(?:^\|.*\n)+", PAGE):
        head, _, *rows = [re.split(r" ?\| ?", line) for line in table.splitlines()]
        if name in head:
            return [row[head.index(name)] for row in rows]
    raise KeyError(name)


def test_balancing_gives_the_weights_copies_and_shares_shown(run):
    record, samples = run("balanced")
    keywords = pl.read_parquet("balanced/report/keywords.parquet")

    assert column("weight")[:-1] == [f"{w:.3f}" for w in samples["weight"].gather([0, 6, 8, 9])]
    assert samples["copies"].to_list() == [4] * 6 + [9, 9, 14, 28, 0]
    shares = {"share in the pool": "observed", "target": "target", "share in the output": "curated"}
    for heading, name in shares.items():
        assert column(heading) == [f"{share:.0%}" for share in keywords[name]]
    outcome = record["outcome"]
    assert f"from {outcome['pool_distance']:.2f} to {outcome['curated_distance']:.2f}" in PROSE


@pytest.mark.parametrize(
    ("out", "heading"),
    [("balanced", "keywords"), ("scored", "scores"), ("budgeted", "scores and a budget")],
)
def test_each_run_gives_its_column_of_the_comparison(run, out, heading):
    record, samples = run(out)
    copies = 84 * samples["weight"].gather([0, 5, 6, 8, 9, 10])
    assert column(heading) == [f"{n:.1f}" for n in [*copies, record["outcome"]["effective_size"]]]


def test_a_budget_without_a_size_writes_as_many_samples_as_the_pool_has(run):
    record, _ = run("budgeted", without=" --size 84")
    assert f"writes only {record['counts']['written']} samples" in PROSE
    assert f"for {record['resolved']['budget']['epochs']:.1f} epochs" in PROSE
